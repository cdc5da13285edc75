"""Making commits, merges and tags for the API, with no working copy."""
