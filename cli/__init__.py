"""The millpond command, the local cluster and the API client."""
