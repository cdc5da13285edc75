"""Millpond behind real nginx and HAProxy."""
