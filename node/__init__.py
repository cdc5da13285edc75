"""The node: the daemon that keeps Git repositories on disk in step with each storage set's log."""
