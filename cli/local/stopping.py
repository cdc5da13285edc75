"""Turns the signals that ask for a stop into an exception, raised only where it is safe to unwind."""

import signal
import time


class Stopped(Exception):
    pass


class StopRequest:
    """Catches SIGINT, SIGTERM and SIGHUP. Once one has arrived, every `sleep` raises Stopped."""

    def __init__(self) -> None:
        self._received = False
        signal.signal(signal.SIGINT, self._receive)
        signal.signal(signal.SIGTERM, self._receive)
        # Under nohup it is ignored, and must stay so.
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
            signal.signal(signal.SIGHUP, self._receive)

    def sleep(self, seconds: float) -> None:
        if not self._received:
            time.sleep(seconds)
        if self._received:
            raise Stopped

    def _receive(self, number: int, frame: object) -> None:
        self._received = True
