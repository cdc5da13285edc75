"""Finds the whole object ids that the API's writes take."""

import re
from typing import TYPE_CHECKING

from millpond.cluster.api.json_bytes import as_bytes, given
from millpond.cluster.errors import InvalidRequest, NotFound

if TYPE_CHECKING:
    from millpond.client.browse import Browser

_WHOLE_ID = re.compile(r"[0-9a-f]{40}|[0-9a-f]{64}", re.IGNORECASE)
_NO_OBJECT = re.compile(r"|0{40}|0{64}")


def is_fixed(revision: str | None) -> bool:
    """Whether it is given, and will mean the same when the command is repeated."""
    return revision is not None and bool(_WHOLE_ID.fullmatch(revision) or _NO_OBJECT.fullmatch(revision))


def require_repeatable(
    key: str | None, *, date: str | None = None, expected_tip: str | None = None, lease: str | None = None
) -> None:
    """The cluster takes the same key with another request for a new call, and would make the change twice."""
    if key is None:
        return
    for option, revision in (("--expected-tip", expected_tip), ("--force-with-lease", lease)):
        if revision is not None and not is_fixed(revision):
            raise InvalidRequest(
                f"with --idempotency-key, give {option} as a whole id, so that a repeat is the same"
            )
    if date is not None:
        from millpond.cli.times import is_absolute

        if not is_absolute(date):
            raise InvalidRequest(
                "with --idempotency-key, give a whole --date with its year, so that a repeat is the same"
            )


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
