"""Transfers many files a few at a time, since a small one spends most of its time waiting."""

import threading
from collections.abc import Callable, Iterable
from typing import TypeVar

T = TypeVar("T")

_AT_ONCE = 8


def for_each(items: Iterable[T], work: Callable[[T], object], at_once: int = _AT_ONCE) -> None:
    """`items` is read only as far as needed. After a failure no more work begins, and the first is raised."""
    if at_once == 1:
        for item in items:
            work(item)
        return
    queue, lock = iter(items), threading.Lock()
    failures: list[BaseException] = []

    def run() -> None:
        try:
            while not failures:
                with lock:
                    item = next(queue)
                work(item)
        except StopIteration:
            pass
        except BaseException as error:
            failures.append(error)

    # Daemon threads, so that Ctrl-C does not wait for a transfer of gigabytes.
    threads = [threading.Thread(target=run, daemon=True) for _ in range(at_once)]
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    except BaseException as interruption:
        failures.append(interruption)
        raise
    if failures:
        raise failures[0]
