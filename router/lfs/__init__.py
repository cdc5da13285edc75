"""Git LFS over HTTP: the batch API, transfers and locks."""
