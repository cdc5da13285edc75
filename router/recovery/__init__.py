"""Noticing that the database has gone back in time or been lost, and bringing it up to date from the logs."""
