"""Numbered SQL migrations and their runner."""
