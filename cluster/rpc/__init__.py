"""Authenticated calls between routers and nodes."""
