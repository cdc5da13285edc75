"""Keeping repositories and pools in shape, once, on the leader."""
