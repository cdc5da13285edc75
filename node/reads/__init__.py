"""Serving refs and packs."""
