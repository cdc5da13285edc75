"""Repeats one step of a long run, so that a failover or a restart does not end the run."""

import time
from collections.abc import Callable
from typing import TypeVar

from millpond.cluster.errors import MillpondError, OutcomeUnknown, StorageFull, Unavailable

T = TypeVar("T")

_PAUSES = (0.2, 1.0, 3.0)


class StartOver(Unavailable):
    """What the step relied on has gone, and it must begin again."""


def persist(step: Callable[[], T]) -> T:
    for pause in _PAUSES:
        try:
            return step()
        except MillpondError as error:
            if isinstance(error, StorageFull) or not isinstance(error, Unavailable | OutcomeUnknown):
                raise
        time.sleep(pause)
    return step()
