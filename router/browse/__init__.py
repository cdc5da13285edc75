"""The routes that read a repository's contents."""
