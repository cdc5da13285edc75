"""Whole repositories going out (captures, for backups) and coming in (intakes, for restores and imports)."""
