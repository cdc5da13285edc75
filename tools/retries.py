"""Retries one step of a backup, restore or import, so that a failover or a restart does not end it."""

import time
from collections.abc import Callable
from typing import TypeVar

from millpond.cluster.errors import MillpondError, OutcomeUnknown, StorageFull, Unavailable

T = TypeVar("T")

_PAUSES = (0.2, 1.0, 3.0)


class StartOver(Unavailable):
    """Something that the step relied on, such as its capture or intake, is gone. It must begin again."""


def with_retries(step: Callable[[], T]) -> T:
    """`step` must be safe to repeat, even if its last attempt took effect."""
    for pause in _PAUSES:
        try:
            return step()
        except MillpondError as error:
            if isinstance(error, StorageFull) or not isinstance(error, Unavailable | OutcomeUnknown):
                raise
        time.sleep(pause)
    return step()
