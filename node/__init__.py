"""The storage agent: Git on disk, kept in step with the log."""
