"""Finds the whole object ids that the API's writes take."""

import re
from typing import TYPE_CHECKING

from millpond.cluster.api.json_bytes import as_bytes, given
from millpond.cluster.errors import NotFound

if TYPE_CHECKING:
    from millpond.client.browse import Browser

_WHOLE_ID = re.compile(r"[0-9a-f]{40}|[0-9a-f]{64}", re.IGNORECASE)
_NO_OBJECT = re.compile(r"|0{40}|0{64}")


def is_fixed(revision: str | None) -> bool:
    """Whether it is given, and will mean the same when the command is repeated."""
    return revision is not None and bool(_WHOLE_ID.fullmatch(revision) or _NO_OBJECT.fullmatch(revision))


def commit_id(browser: "Browser", revision: str | None) -> str | None:
    if revision is None:
        return None
    return revision.lower() if _WHOLE_ID.fullmatch(revision) else browser.commit(revision).id


def ref_value(browser: "Browser", revision: str) -> str | None:
    """As in `git update-ref`: a tag is not peeled, and an empty text or zeros stand for no ref."""
    if _NO_OBJECT.fullmatch(revision):
        return None
    if _WHOLE_ID.fullmatch(revision):
        return revision.lower()
    try:
        return browser.tag(revision).id
    except NotFound:
        return browser.commit(revision).id


def current_value(browser: "Browser", ref: str) -> str | None:
    # A name sorts before all others that begin with it.
    first = next(browser.refs(ref, page_size=1), None)
    return first.id if first and given("name", first.name, first.name_base64) == as_bytes(ref) else None
