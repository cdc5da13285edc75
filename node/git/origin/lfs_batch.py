"""The batch API of an origin's LFS server: where it is, and its request and response. Pure."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import msgspec

from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.origin.failures import Unusable

MEDIA_TYPE = "application/vnd.git-lfs+json"
HEADERS = {"Accept": MEDIA_TYPE, "Content-Type": f"{MEDIA_TYPE}; charset=utf-8"}
LONGEST_RESPONSE = 8 * 1024 * 1024

_HEADER_NAME = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
_HEADER_VALUE = re.compile(r"[^\x00-\x08\x0a-\x1f\x7f]*")
_SET_BY_THE_CLIENT = {"accept-encoding", "connection", "content-length", "host", "range", "transfer-encoding"}


class CutOff(Unusable):
    """Another try may get the whole response."""


@dataclass(frozen=True)
class Link:
    """Where an object can be downloaded. The URL and the headers may both be secrets."""

    href: str
    headers: dict[str, str]
    """By their names in lower case."""
    is_authenticated: bool
    """If not, it may need the origin's credentials."""

    def __repr__(self) -> str:
        return "Link(...)"


@dataclass(frozen=True)
class Refusal:
    """Its code is an HTTP status."""

    code: int


class _Action(msgspec.Struct):
    href: str
    header: dict[str, str] | None = None


class _Actions(msgspec.Struct):
    download: _Action | None = None


class _Error(msgspec.Struct):
    code: int = 404


class _Object(msgspec.Struct):
    oid: str
    authenticated: bool | None = None
    actions: _Actions | None = None
    error: _Error | None = None


class _Response(msgspec.Struct):
    objects: list[_Object] | None
    transfer: str | None = None


def url_for(repository_url: str) -> str:
    """Where git-lfs looks when nothing sets `lfs.url`."""
    return f"{repository_url.removesuffix('/').removesuffix('.git')}.git/info/lfs/objects/batch"


def request(pointers: Iterable[Pointer]) -> bytes:
    objects = [each._asdict() for each in pointers]
    return msgspec.json.encode({"operation": "download", "transfers": ["basic"], "objects": objects})


def parse(data: bytes) -> dict[str, Link | Refusal]:
    """By id. Raises CutOff or Unusable, whose words quote nothing of the response."""
    try:
        response = msgspec.json.decode(data, type=_Response)
    except (msgspec.ValidationError, RecursionError):
        raise Unusable("gave an answer that is not in Git LFS's protocol") from None
    except ValueError:
        raise CutOff("gave an answer that is cut off, or is not JSON") from None
    if response.transfer not in (None, "", "basic"):
        raise Unusable("does not offer Git LFS's basic transfer")
    answers: dict[str, Link | Refusal] = {}
    for each in response.objects or ():
        if each.error:
            # Another pointer may name the same object with a wrong size.
            answers.setdefault(each.oid, Refusal(each.error.code if 400 <= each.error.code < 600 else 404))
        elif each.actions and (action := each.actions.download):
            answers[each.oid] = Link(action.href, _headers(action.header or {}), bool(each.authenticated))
    return answers


def message_in(error: bytes) -> bytes:
    """What the body of a failed request says. It is not yet fit to be shown."""
    try:
        said = msgspec.json.decode(error, type=dict[str, object]).get("message")
    except (ValueError, RecursionError):
        return b""
    return said.encode() if isinstance(said, str) else b""


def _headers(given: dict[str, str]) -> dict[str, str]:
    if not all(map(_HEADER_NAME.fullmatch, given)) or not all(map(_HEADER_VALUE.fullmatch, given.values())):
        raise Unusable("gave a header for an LFS object that is not valid in HTTP")
    return {name.lower(): value for name, value in given.items() if name.lower() not in _SET_BY_THE_CLIENT}
