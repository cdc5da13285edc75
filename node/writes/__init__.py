"""What the leader checks and prepares before it proposes a write. The push rules are in policy.py."""
