"""Giving a repository out whole, and taking one in."""
