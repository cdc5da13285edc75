"""Fetching from other Git servers, and keeping an imported repository up with its source."""
