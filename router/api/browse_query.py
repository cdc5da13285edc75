"""A query string as bytes, since Git's names need not be UTF-8, and the cursors that travel in it."""

import base64
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Annotated, TypeVar
from urllib.parse import parse_qsl

import msgspec
from aiohttp import web

from millpond.cluster.api.json_bytes import as_bytes
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc.browse import Matching, TreePosition
from millpond.router.rest import codec

S = TypeVar("S", bound=str)

_Instant = Annotated[datetime, msgspec.Meta(tz=True)]

_MAX_PATH = 4096
_MAX_LINE = 2**31 - 1
_ID = r"[0-9a-f]{40}|[0-9a-f]{64}"


@dataclass(frozen=True)
class Query:
    """A request's parameters. Each is known to its endpoint, and was given once."""

    values: dict[str, bytes]

    @classmethod
    def of(cls, request: web.Request, names: Collection[str]) -> "Query":
        """A misspelt name is refused, or the caller might get HEAD in place of the revision it meant."""
        values: dict[str, bytes] = {}
        for name, value in parse_qsl(request.rel_url.raw_query_string, True, errors="surrogateescape"):
            if name not in names:
                known = f"the parameters are {', '.join(names)}" if names else "this route takes none"
                raise InvalidRequest(f"unknown parameter {cited(as_bytes(name))}; {known}")
            if name in values:
                raise InvalidRequest(f"the parameter '{name}' is given twice")
            values[name] = as_bytes(value)
        return cls(values)

    def revision(self, name: str = "revision") -> bytes:
        return self.values.get(name, b"HEAD")

    def required(self, name: str) -> bytes:
        if name not in self.values:
            raise InvalidRequest(f"the parameter '{name}' is required")
        return self.values[name]

    def path(self, name: str = "path", longest: int = _MAX_PATH) -> bytes:
        """Without a slash at either end. The empty path is the root."""
        return checked_path(name, self.values.get(name, b""), longest)

    def text(self, name: str) -> bytes | None:
        """A text to look for in a line. Git would take two lines for two texts."""
        if (text := self.values.get(name)) is not None and (not text or b"\0" in text or b"\n" in text):
            raise InvalidRequest(f"'{name}' must have some text, with no NUL or line feed, not {cited(text)}")
        return text

    def matching(self) -> Matching:
        return Matching(self.flag("regex"), self.flag("ignore_case"))

    def line(self, name: str) -> int | None:
        if (given := self.values.get(name)) is None:
            return None
        if not (line := codec.number(given.decode("latin-1"), _MAX_LINE)):
            raise InvalidRequest(f"'{name}' must be a line's number, counted from 1, not {cited(given)}")
        return line

    def time(self, name: str) -> int | None:
        """In seconds since 1970."""
        if (given := self.values.get(name)) is None:
            return None
        with suppress(msgspec.ValidationError):
            if (time := msgspec.convert(given.decode("latin-1"), _Instant).timestamp()) >= 0:
                return int(time)
        raise InvalidRequest(
            f"'{name}' must be a time since 1970 such as 2024-02-29T10:00:00Z, not {cited(given)}; "
            "in a URL, an offset's + is %2B"
        )

    def choice(self, name: str, choices: tuple[S, ...]) -> S:
        """By default the first."""
        given = self.values.get(name, choices[0].encode())
        for each in choices:
            if each.encode() == given.lower():
                return each
        raise InvalidRequest(f"'{name}' must be {' or '.join(choices)}, not {cited(given)}")

    def flag(self, name: str, default: bool = False) -> bool:
        return self.choice(name, ("true", "false") if default else ("false", "true")) == "true"


def checked_path(name: str, given: bytes, longest: int = _MAX_PATH) -> bytes:
    path = given.strip(b"/")
    if len(path) > longest:
        raise InvalidRequest(f"'{name}' may have at most {longest} bytes")
    if b"\0" in path or (path and not {b"", b".", b".."}.isdisjoint(path.split(b"/"))):
        raise InvalidRequest(
            f"{cited(path)} cannot be a {name}: it has NUL, or a part that is empty, '.' or '..'"
        )
    return path


def after_ref(cursor: str) -> bytes:
    _parsed(r"(?:[\w-]{4})*(?:[\w-]{2,3})?", cursor)
    return base64.urlsafe_b64decode(cursor + "==")


def ref_cursor(name: bytes) -> str:
    return base64.urlsafe_b64encode(name).decode().rstrip("=")


def place_among_refs(cursor: str) -> tuple[int, bytes, bytes | None]:
    """The last ref's time and name, and the commit that the refs must contain."""
    time, name, contained = _parsed(rf"([0-9]{{1,18}})\.([\w-]+)(?:\.({_ID}))?", cursor).groups()
    return int(time), after_ref(name), contained.encode() if contained else None


def selected_ref_cursor(time: int, name: bytes, contained: bytes | None) -> str:
    return ".".join([str(time), ref_cursor(name), *([contained.decode()] if contained else [])])


def place_in_list(cursor: str) -> tuple[bytes, int]:
    """The commit or tree that a list was made from, and how many of its items have been listed."""
    source, skip = _parsed(rf"({_ID})-([0-9]{{1,9}})", cursor).groups()
    return source.encode(), int(skip)


def list_cursor(source: bytes, skip: int) -> str:
    return f"{source.decode()}-{skip}"


def place_in_history(cursor: str) -> tuple[bytes, int, bytes | None]:
    """The tip, how many commits have been listed, and the excluded commit.

    The cursor has object ids and no ref names, so a push does not shift the pages.
    """
    tip, skip, excluded = _parsed(rf"({_ID})-([0-9]{{1,9}})(?:-({_ID}))?", cursor).groups()
    return tip.encode(), int(skip), excluded.encode() if excluded else None


def history_cursor(tip: bytes, skip: int, excluded: bytes | None) -> str:
    return b"-".join(filter(None, (tip, b"%d" % skip, excluded))).decode()


def place_in_tree(cursor: str) -> TreePosition:
    tree, indexes = _parsed(rf"({_ID})((?:-[0-9]{{1,9}})+)", cursor).groups()
    return TreePosition(tree.encode(), tuple(map(int, indexes[1:].split("-"))))


def tree_cursor(place: TreePosition) -> str:
    return "-".join([place.tree.decode(), *map(str, place.indexes)])


def _parsed(form: str, cursor: str) -> re.Match[str]:
    if found := re.fullmatch(form, cursor, re.ASCII):
        return found
    raise InvalidRequest(f"cursor must be a page's `next`, not {cited(as_bytes(cursor))}")
