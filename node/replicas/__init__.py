"""Bare repositories on disk, following the log."""
