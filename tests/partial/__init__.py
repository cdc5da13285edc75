"""Partial repositories."""
