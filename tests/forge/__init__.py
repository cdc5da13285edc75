"""The calls that a forge needs."""
