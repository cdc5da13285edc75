"""A simulated clock, for code that reads the time and sleeps but does no I/O."""

import asyncio
import selectors


class Clock:
    """It stands in for the `time` module, and moves only while every task waits."""

    def __init__(self):
        self.now = 1000.0

    def monotonic(self):
        return self.now

    def run(self, coroutine):
        clock = self

        class Selector(selectors.DefaultSelector):
            def select(self, timeout=None):
                assert timeout is not None, "every task waits, and none for a time"
                clock.now += timeout
                return super().select(0)

        class Loop(asyncio.SelectorEventLoop):
            def time(self):
                return clock.now

        with asyncio.Runner(loop_factory=lambda: Loop(Selector())) as runner:
            return runner.run(coroutine)
