"""A whole cluster on one machine, as `millpond up` runs it."""
