"""The `millpond` command, with its doctor and its local cluster."""
