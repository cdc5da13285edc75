"""The routes through which a backup is taken and restored."""
