"""The node's HTTP endpoints, and the wiring of each storage set that it belongs to."""
