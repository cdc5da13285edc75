"""Reads commits, trees and tags as leniently as git does. Pure.

libgit2's own parsers refuse some of what real histories hold, and a push may bring that.
"""

import re
import stat
from collections.abc import Iterator
from typing import get_args

from millpond.cluster.rpc.browse import Commit, Kind, Mode, Person, Tag, TreeEntry
from millpond.node.browse import signatures

MAX_MESSAGE = 256 * 1024
MAX_FIELD = 1024
MAX_PARENTS = 1000

_PARENTS = re.compile(rb"(?:parent [0-9a-fA-F]+\n){1,%d}" % (MAX_PARENTS + 1))
_FIELD = re.compile(rb"^(author|committer|encoding) (.*)", re.MULTILINE)
_TAG_FIELD = re.compile(rb"^(type|tag|tagger) (.*)", re.MULTILINE)
_CREATOR = re.compile(rb"^(?:committer|tagger) (.*)", re.MULTILINE)
_KINDS: dict[bytes, Kind] = {kind.encode(): kind for kind in get_args(Kind)}
_DATE = re.compile(rb"\s*0*([0-9]{1,18})\s*([+-])([0-9]{1,9})")
_ENTRY = {width: re.compile(rb"([0-7]+) ([^\0]+)\0(.{%d})" % (width // 2), re.DOTALL) for width in (40, 64)}

RawEntry = tuple[bytes, bytes, bytes]
"""A tree's entry as it is stored: its mode, its name and its binary id."""


def pointee(data: bytes) -> bytes:
    """A commit's tree, or a tag's object. Either is on the first line."""
    return data[data.index(b" ") + 1 : data.index(b"\n")].lower()


def links_of(data: bytes) -> tuple[bytes, list[bytes]]:
    """A commit's tree and parents. Git takes only those that come straight after the tree as parents."""
    listed = _PARENTS.match(data, data.index(b"\n") + 1)
    return pointee(data), listed[0].lower().split()[1::2] if listed else []


def commit_of(oid: bytes, data: bytes) -> Commit:
    header, _, message = data.partition(b"\n\n")
    tree, parents = links_of(data)
    # Of several authors git takes the last, and of several encodings the first.
    fields: dict[bytes, bytes] = {}
    for each in _FIELD.finditer(header):
        if each[1] != b"encoding" or each[1] not in fields:
            fields[each[1]] = each[2]
    longest = max(map(len, fields.values()), default=0)
    return Commit(
        oid,
        tree,
        parents[:MAX_PARENTS],
        _person(fields.get(b"author", b"")),
        _person(fields.get(b"committer", b"")),
        fields[b"encoding"][:MAX_FIELD] if b"encoding" in fields else None,
        cut(message, MAX_MESSAGE),
        len(message) > MAX_MESSAGE or len(parents) > MAX_PARENTS or longest > MAX_FIELD,
    )


def tag_of(oid: bytes, data: bytes) -> Tag:
    signed = signatures.of_tag(data)
    header, _, message = data[: len(data) - len(signed.signature) if signed else None].partition(b"\n\n")
    fields = dict(reversed(_TAG_FIELD.findall(header)))
    return Tag(
        oid,
        cut(fields.get(b"tag", b""), MAX_FIELD),
        pointee(data),
        _KINDS[fields[b"type"]],
        _person(fields[b"tagger"]) if b"tagger" in fields else None,
        cut(message, MAX_MESSAGE),
        len(message) > MAX_MESSAGE or max(map(len, fields.values())) > MAX_FIELD,
        signed,
    )


def creation_time(data: bytes) -> int:
    """That of a tag's tagger or a commit's committer, or 0 if there is none."""
    found = _CREATOR.search(data.partition(b"\n\n")[0])
    return (found and _person(found[1]).time) or 0


def entries_of(oid: bytes, data: bytes) -> Iterator[TreeEntry]:
    for found in _ENTRY[len(oid)].finditer(data):
        yield TreeEntry(found[2], mode_of(found[1]), found[3].hex().encode())


def entry_named(oid: bytes, data: bytes, name: bytes) -> TreeEntry | None:
    found = next((each for each in _ENTRY[len(oid)].finditer(data) if each[2] == name), None)
    return found and TreeEntry(name, mode_of(found[1]), found[3].hex().encode())


def entries_by_name(oid: bytes, data: bytes) -> dict[bytes, RawEntry]:
    return {each[1]: each for each in reversed(_ENTRY[len(oid)].findall(data))}


def is_same(one: RawEntry | None, other: RawEntry | None) -> bool:
    if one == other or one is None or other is None:
        return one == other
    return one[2] == other[2] and mode_of(one[0]) == mode_of(other[0])


def tree_in(entry: RawEntry | None) -> bytes | None:
    return entry[2].hex().encode() if entry and mode_of(entry[0]) == "folder" else None


def mode_of(octal: bytes) -> Mode:
    """Old tools wrote modes such as 100664 and 040000. To git, any unknown one is a submodule."""
    mode = int(octal, 8) & 0o177777
    if stat.S_ISREG(mode):
        return "executable" if mode & stat.S_IXUSR else "file"
    return "folder" if stat.S_ISDIR(mode) else "symlink" if stat.S_ISLNK(mode) else "submodule"


def _person(line: bytes) -> Person:
    name, _, rest = line.partition(b"<")
    name, email = cut(name.rstrip(), MAX_FIELD), cut(rest.partition(b">")[0], MAX_FIELD)
    if not (b">" in rest and (date := _DATE.match(rest.rpartition(b">")[2]))):
        return Person(name, email, None, 0)
    hours, minutes = divmod(int(date[3]), 100)
    return Person(name, email, int(date[1]), (hours * 60 + minutes) * (-1 if date[2] == b"-" else 1))


def cut(text: bytes, limit: int) -> bytes:
    """Between two characters, so that what was UTF-8 still is."""
    end = limit
    while limit - 3 < end < len(text) and text[end] & 0xC0 == 0x80:
        end -= 1
    return text[:end]
