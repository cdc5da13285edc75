"""Log entries, and the pure state machine that applies them."""
