"""Backup, restore and import, which run on a client's machine."""
