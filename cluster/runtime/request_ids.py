"""The id of the client's request that is being served, for the logs of a router and of the nodes it calls."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from structlog.typing import EventDict

HEADER = "X-Request-Id"

# Tasks and timers inherit the context of whichever request started them. The box is emptied when that
# request ends, so that they do not go on logging in its name.
_box: ContextVar[list[str]] = ContextVar("request_id")


@contextmanager
def serving(request_id: str) -> Iterator[None]:
    box = [request_id]
    _box.set(box)
    try:
        yield
    finally:
        box.clear()


def current() -> str:
    """Empty outside a request."""
    return "".join(_box.get([]))


def add_to_log(_logger: object, _level: str, event: EventDict) -> EventDict:
    if request_id := current():
        event.setdefault("request_id", request_id)
    return event
