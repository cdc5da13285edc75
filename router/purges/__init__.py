"""Purging objects from a network or a family, which may be spread over several storage sets."""
