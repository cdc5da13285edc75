"""Backups in a local directory: `take.take_backup`, `restore.restore_backup` and `check.check_backups`."""
