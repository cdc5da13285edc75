"""Clustered Git storage."""
