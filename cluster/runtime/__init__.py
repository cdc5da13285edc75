"""What every daemon needs to run: startup, logs, threads, and plain HTTP in both directions."""
