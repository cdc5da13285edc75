"""What routers and nodes agree on: the log, its state machine, messages and errors."""
