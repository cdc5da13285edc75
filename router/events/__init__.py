"""The feed of ref changes, and the webhooks that deliver it."""
