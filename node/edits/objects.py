"""Git's objects as bytes: new ones into a pack, and stored ones out of `cat-file --batch`. Pure."""

import hashlib
import zlib
from collections.abc import Iterable, Iterator
from typing import Literal

from millpond.cluster.rpc.edits import Caption
from millpond.cluster.state.records import ObjectFormat

Kind = Literal["commit", "tree", "blob"]
_TYPE_CODES = {"commit": 1, "tree": 2, "blob": 3}


class NewObjects:
    def __init__(self, object_format: ObjectFormat) -> None:
        self._format = object_format
        self._entries: dict[bytes, bytes] = {}
        self.id_bytes = hashlib.new(object_format).digest_size

    def add(self, kind: Kind, data: bytes) -> bytes:
        """Return its id, in hex."""
        oid = id_of(self._format, kind, data)
        if oid not in self._entries:
            self._entries[oid] = _entry_header(kind, len(data)) + zlib.compress(data)
        return oid

    def pack(self) -> bytes:
        body = b"".join([b"PACK\0\0\0\2", len(self._entries).to_bytes(4), *self._entries.values()])
        return body + hashlib.new(self._format, body).digest()


def id_of(object_format: ObjectFormat, kind: Kind, data: bytes) -> bytes:
    return hashlib.new(object_format, b"%b %d\0%b" % (kind.encode(), len(data), data)).hexdigest().encode()


def commit_text(tree: bytes, parents: Iterable[bytes], caption: Caption) -> bytes:
    links = b"".join(b"parent %b\n" % parent for parent in parents)
    people = b"author %b\ncommitter %b\n" % (caption.author, caption.committer)
    return b"tree %b\n%b%b\n%b" % (tree, links, people, caption.message)


def batch_contents(questions: Iterable[bytes], said: bytes) -> Iterator[bytes | None]:
    """For each question the object, or None if there is none."""
    at = 0
    for question in questions:
        # The question is echoed as it is, line breaks included.
        if said.startswith(missing := question + b" missing\n", at):
            at += len(missing)
            yield None
        else:
            start = said.index(b"\n", at) + 1
            end = start + int(said[at:start].split()[2])
            at = end + 1
            yield said[start:end]


def _entry_header(kind: Kind, size: int) -> bytes:
    header, size = bytearray([_TYPE_CODES[kind] << 4 | size & 15]), size >> 4
    while size:
        header[-1] |= 128
        header.append(size & 127)
        size >>= 7
    return bytes(header)
