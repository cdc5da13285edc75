"""Bringing repositories in from other Git servers, and keeping up with them."""
