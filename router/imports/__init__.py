"""Importing and restoring repositories, and updating imported ones from their sources."""
