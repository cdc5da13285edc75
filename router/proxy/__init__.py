"""Authorizes a request for a repository's contents, and passes it to the right storage set."""
