"""What the leader does before it proposes an entry."""
