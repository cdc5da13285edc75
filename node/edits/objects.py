"""New objects as bytes, and the pack that holds them. Pure."""

import hashlib
import zlib
from collections.abc import Iterable
from typing import Literal

from millpond.cluster.rpc.edits import CommitHeader
from millpond.cluster.state.records import ObjectFormat
from millpond.node.git.ids import empty_tree_id

Kind = Literal["commit", "tree", "blob", "tag"]
_TYPE_CODES = {"commit": 1, "tree": 2, "blob": 3, "tag": 4}


class NewObjects:
    """Collects objects for one pack, each at most once."""

    def __init__(self, object_format: ObjectFormat) -> None:
        self._format = object_format
        self._entries: dict[bytes, bytes] = {}

    def add(self, kind: Kind, data: bytes) -> bytes:
        """Return its id, in hex."""
        oid = id_of(kind, data, self._format)
        if oid not in self._entries:
            self._entries[oid] = _entry_header(kind, len(data)) + zlib.compress(data)
        return oid

    def add_empty_tree_if_among(self, oids: Iterable[bytes | None]) -> None:
        """Git claims to have the empty tree whether or not it is stored, so no check would miss it."""
        if empty_tree_id(self._format) in oids:
            self.add("tree", b"")

    def pack(self) -> bytes:
        body = b"".join([b"PACK\0\0\0\2", len(self._entries).to_bytes(4), *self._entries.values()])
        return body + hashlib.new(self._format, body).digest()


def id_of(kind: Kind, data: bytes, object_format: ObjectFormat) -> bytes:
    return hashlib.new(object_format, with_header(kind, data)).hexdigest().encode()


def with_header(kind: Kind, data: bytes) -> bytes:
    return b"%b %d\0%b" % (kind.encode(), len(data), data)


def commit_text(tree: bytes, parents: Iterable[bytes], header: CommitHeader) -> bytes:
    links = b"".join(b"parent %b\n" % parent for parent in parents)
    people = b"author %b\ncommitter %b\n" % (header.author, header.committer)
    return b"tree %b\n%b%b\n%b" % (tree, links, people, header.message)


def _entry_header(kind: Kind, size: int) -> bytes:
    header, size = bytearray([_TYPE_CODES[kind] << 4 | size & 15]), size >> 4
    while size:
        header[-1] |= 128
        header.append(size & 127)
        size >>= 7
    return bytes(header)
