"""Making commits and merges for the API, with no working copy."""
