"""The routes that change a repository's contents."""
