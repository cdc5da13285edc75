"""Receives a whole repository's files for a restore or an import, checks them, and installs them."""
