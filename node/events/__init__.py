"""A repository's feed of ref changes."""
