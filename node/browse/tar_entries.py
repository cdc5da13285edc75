"""Splits the tar that `git archive` writes into entries, and marks the LFS pointers among them. Pure."""

from dataclasses import dataclass, replace

from millpond.cluster.errors import MillpondError, TooLarge
from millpond.node.git import lfs_pointers
from millpond.node.git.lfs_pointers import Pointer

BLOCK = 512
_LONGEST_RECORDS = 4 * 1024 * 1024

_NAME, _MODE, _SIZE, _MTIME = slice(0, 100), slice(100, 108), slice(124, 136), slice(136, 148)
_CHECKSUM, _TYPE, _LINK, _PREFIX = slice(148, 156), slice(156, 157), slice(157, 257), slice(345, 500)
_FILE, _SYMLINK, _FOLDER, _OWN_RECORDS, _GLOBAL_RECORDS = b"0", b"2", b"5", b"x", b"g"


@dataclass(frozen=True, slots=True)
class Preamble:
    """The header that names the commit. An archive of a tree has none."""

    header: bytes
    commit: bytes


@dataclass(frozen=True, slots=True)
class Entry:
    """Its `size` bytes follow it, or else are those of the object that `pointer` names."""

    header: bytes
    """The tar's blocks for it, any extended header included."""
    path: bytes
    mtime: int
    size: int
    is_folder: bool
    is_executable: bool
    link_target: bytes | None
    pointer: Pointer | None = None


Item = Preamble | Entry | bytes


class TarSplitter:
    """Between calls it keeps at most one header, or one file that is small enough to be a pointer."""

    def __init__(self) -> None:
        self._pending = b""
        self._content_left = self._padding_left = 0
        self._extended_header = b""
        self._records: dict[bytes, bytes] = {}
        self._global_records: dict[bytes, bytes] = {}

    def feed(self, chunk: bytes) -> list[Item]:
        """The items that are now complete. The padding, and the text of pointers, are left out."""
        data, at = self._pending + chunk, 0
        items: list[Item] = []
        while taken := self._take(data, at, items):
            at += taken
        self._pending = data[at:]
        return items

    def _take(self, data: bytes, at: int, items: list[Item]) -> int:
        """Return how many bytes were used, which is 0 if more are needed."""
        available = len(data) - at
        if taken := min(self._content_left, available):
            items.append(data[at : at + taken])
            self._content_left -= taken
            return taken
        if taken := min(self._padding_left, available):
            self._padding_left -= taken
            return taken
        if available < BLOCK:
            return 0
        block = data[at : at + BLOCK]
        if not any(block[_CHECKSUM]):
            return BLOCK
        size = int(self._records[b"size"]) if b"size" in self._records else _number(block[_SIZE])
        has_records = block[_TYPE] in (_OWN_RECORDS, _GLOBAL_RECORDS)
        if has_records and size > _LONGEST_RECORDS:
            raise TooLarge("an archive with LFS objects cannot have a path or a symlink of over 4 MiB")
        if not (has_records or lfs_pointers.may_be_pointer(size)):
            items.append(self._entry(block, size))
            self._content_left, self._padding_left = size, -size % BLOCK
            return BLOCK
        if available < (taken := BLOCK + size + -size % BLOCK):
            return 0
        content = data[at + BLOCK : at + BLOCK + size]
        if block[_TYPE] == _GLOBAL_RECORDS:
            self._global_records = _parse_records(content)
            items.append(Preamble(data[at : at + taken], self._global_records.get(b"comment", b"")))
        elif has_records:
            self._extended_header, self._records = data[at : at + taken], _parse_records(content)
        elif pointer := lfs_pointers.parse(content):
            items.append(replace(self._entry(_resized(block, pointer.size), pointer.size), pointer=pointer))
        else:
            items += [self._entry(block, size), content]
        return taken

    def _entry(self, block: bytes, size: int) -> Entry:
        header, records = self._extended_header + block, self._global_records | self._records
        self._extended_header, self._records = b"", {}
        if (kind := block[_TYPE]) not in (_FILE, _SYMLINK, _FOLDER):
            raise MillpondError(f"git's archive has an entry of the unknown type {kind!r}")
        folder, name = block[_PREFIX].rstrip(b"\0"), block[_NAME].rstrip(b"\0")
        return Entry(
            header=header,
            path=records.get(b"path", folder + b"/" + name if folder else name),
            mtime=int(records[b"mtime"]) if b"mtime" in records else _number(block[_MTIME]),
            size=size,
            is_folder=kind == _FOLDER,
            is_executable=bool(_number(block[_MODE]) & 0o100),
            link_target=records.get(b"linkpath", block[_LINK].rstrip(b"\0")) if kind == _SYMLINK else None,
        )


def _number(field: bytes) -> int:
    return int(field.rstrip(b"\0 ") or b"0", 8)


def _parse_records(data: bytes) -> dict[bytes, bytes]:
    """Each is `<its length> <key>=<value>` and a newline."""
    records, at = {}, 0
    while at < len(data):
        space = data.index(b" ", at)
        at += int(data[at:space])
        key, _, value = data[space + 1 : at - 1].partition(b"=")
        records[key] = value
    return records


def _resized(block: bytes, size: int) -> bytes:
    """From 8 GiB on, the size does not fit in octal. It is then in binary, as GNU tar writes it."""
    changed = bytearray(block)
    changed[_SIZE] = b"%011o\0" % size if size < 8**11 else b"\x80" + size.to_bytes(11)
    changed[_CHECKSUM] = b" " * 8
    changed[_CHECKSUM] = b"%07o\0" % sum(changed)
    return bytes(changed)
