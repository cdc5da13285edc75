"""Checks, joins and merges small packs in this process. Whatever is unusual raises `NeedsGit`."""
