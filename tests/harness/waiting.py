"""Waiting for a condition, never for a length of time."""

import time


def wait_for(condition, what, timeout=30):
    """Return the first true value of `condition()`. `what` ends the sentence "gave up waiting for"."""
    deadline, pause = time.monotonic() + timeout, 0.005
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"gave up waiting for {what} after {timeout} s")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.1)
    return value
