"""Reads single objects from a repository's packs, in the file store. Everything here blocks."""

import os
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git.small_packs import encoding
from millpond.node.git.small_packs.check import MAX_OBJECT
from millpond.node.git.small_packs.encoding import INDEX_IDS_AT, INDEX_SIGNATURE, Budget, Header, Object
from millpond.node.git.small_packs.hashing import WIDTHS, NeedsGit
from millpond.node.storage.files import FileStore

_Read = Callable[[int, int], bytes]
"""From a size and an offset to those bytes of a file."""

_MAX_READS = 2000
"""Beyond these, git is quicker. The limit also ends a chain of deltas that damage has made a cycle."""
_MAX_UNFOLDED = 4 * MAX_OBJECT
_COPIES_PER_INFLATION = 8
_IDS_READ_AT_ONCE = 4096
_LONGEST_HEADER = 48
_LARGE_OFFSET = 1 << 31


class StoredObjects(ExitStack):
    """A context manager, for one check. A file that is missing or damaged raises `NeedsGit`."""

    def __init__(self, store: FileStore, packs: Sequence[Pack], object_format: ObjectFormat) -> None:
        super().__init__()
        self._store = store
        self._packs = list(packs)
        self._format, self._width = object_format, WIDTHS[object_format]
        self._files: dict[File, _Read] = {}
        self._reads_left, self._budget = _MAX_READS, Budget(_MAX_UNFOLDED)

    def read(self, oid: bytes) -> Object:
        try:
            pack, chain = self._chain(oid)
            data = self._inflate(pack, chain[-1])
            for header in reversed(chain[:-1]):
                data = encoding.apply_delta(data, self._inflate(pack, header), MAX_OBJECT, self._budget)
                self._budget.spend(len(data) // _COPIES_PER_INFLATION)
        except (OSError, IndexError):
            raise NeedsGit("a stored pack cannot be read") from None
        found = Object(chain[-1].kind, data)
        if found.id(self._format) != oid:
            raise NeedsGit("a stored object does not match its id")
        return found

    def kind_of(self, oid: bytes) -> int:
        try:
            return self._chain(oid)[1][-1].kind
        except (OSError, IndexError):
            raise NeedsGit("a stored pack cannot be read") from None

    def _chain(self, oid: bytes) -> tuple[Pack, list[Header]]:
        """The object's entry and its bases, down to a whole object. `end` is an offset in the pack."""
        for pack in self._packs:
            if (at := self._offset(pack, oid)) is not None:
                break
        else:
            raise NeedsGit("an object is not stored")
        # The next object is likely to be in the same pack.
        self._packs.remove(pack)
        self._packs.insert(0, pack)
        chain = []
        while at is not None and at >= encoding.HEADER_BYTES:
            header = encoding.read_header(self._read(pack.data, _LONGEST_HEADER, at), 0, self._width)
            chain.append(header._replace(end=at + header.end))
            if header.base is None:
                return pack, chain
            at = at - header.base if isinstance(header.base, int) else self._offset(pack, header.base)
        raise NeedsGit("a stored delta has no base")

    def _inflate(self, pack: Pack, header: Header) -> bytes:
        self._budget.spend(header.size)
        if header.size > MAX_OBJECT:
            raise NeedsGit("a stored object is large")
        most = header.size + header.size // 8 + 64
        return encoding.inflate(self._read(pack.data, most, header.end), header.size)[0]

    def _offset(self, pack: Pack, oid: bytes) -> int | None:
        width, head = self._width, self._read(pack.index, INDEX_IDS_AT, 0)
        at = len(INDEX_SIGNATURE) + 4 * oid[0]
        first = int.from_bytes(head[at - 4 : at]) if oid[0] else 0
        count = int.from_bytes(head[at : at + 4]) - first
        if not head.startswith(INDEX_SIGNATURE) or count < 0:
            raise NeedsGit("an unusual index")
        if count > _IDS_READ_AT_ONCE:
            first += bisect_left(
                range(first, first + count),
                oid,
                key=lambda place: self._read(pack.index, width, INDEX_IDS_AT + width * place),
            )
            count = 1
        place = self._read(pack.index, width * count, INDEX_IDS_AT + width * first).find(oid) if count else -1
        if place < 0 or place % width:
            return None
        offsets_at = INDEX_IDS_AT + (width + 4) * int.from_bytes(head[-4:])
        offset = int.from_bytes(self._read(pack.index, 4, offsets_at + 4 * (first + place // width)))
        if offset < _LARGE_OFFSET:
            return offset
        large_at = offsets_at + 4 * int.from_bytes(head[-4:])
        return int.from_bytes(self._read(pack.index, 8, large_at + 8 * (offset - _LARGE_OFFSET)))

    def _read(self, file: File, size: int, offset: int) -> bytes:
        self._reads_left -= 1
        if self._reads_left < 0 or offset > file.size:
            raise NeedsGit("too many reads, or one beyond a file's end")
        if file not in self._files:
            self._files[file] = self._open(file)
        return self._files[file](size, offset)

    def _open(self, file: File) -> _Read:
        if (data := self._store.unwritten(file)) is not None:
            return lambda size, offset: data[offset : offset + size]
        descriptor = os.open(self._store.location(file), os.O_RDONLY)
        self.callback(os.close, descriptor)
        return lambda size, offset: os.pread(descriptor, size, offset)
