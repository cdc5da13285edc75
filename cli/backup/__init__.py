"""Writing and reading a backup directory."""
