"""An event feed's cursor as the text that clients see."""

import re

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import CursorExpired, InvalidRequest
from millpond.cluster.rpc import events as rpc
from millpond.cluster.state.records import EventPosition

LATEST = "latest"
# Repository, generation, number and incarnation. The repository defaults to the one in the request.
_CURSOR = re.compile(r"(?:([0-9]{1,18})-)?([0-9]{1,18})-([0-9]{1,18})(?:r([0-9]{1,18}))?")


def text_of(repository_id: int, cursor: rpc.Cursor) -> str:
    (generation, number), incarnation = cursor
    return f"{repository_id}-{generation}-{number}" + (f"r{incarnation}" if incarnation else "")


def cursor_in(text: str, repository_id: int) -> rpc.Cursor:
    if not (found := _CURSOR.fullmatch(text)):
        raise InvalidRequest(
            f"cursor must be an event's id, a page's `cursor`, or `{LATEST}`, not {quoted(text)}"
        )
    if int(found[1] or repository_id) != repository_id:
        raise CursorExpired(
            f"that cursor is of repository {found[1]}, and this is {repository_id}. {rpc.START_AGAIN}"
        )
    return rpc.Cursor(EventPosition(int(found[2]), int(found[3])), int(found[4] or 0))
