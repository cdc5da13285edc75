"""Writes a tar's entries as a tar.gz or a zip, a piece at a time. Every method blocks.

The output depends only on the entries, and not on the pieces in which their bytes arrive.
"""

import stat
import struct
import time
import zlib
from collections.abc import Iterator
from typing import IO, Protocol

from millpond.node.browse import limits
from millpond.node.browse.tar_entries import BLOCK, Entry, Preamble

_RUN = 1024 * 1024
_SAMPLES, _SAMPLE = 16, 1024
_LAST_DEFLATE_BLOCK = b"\x03\x00"

_GZIP_HEADER = b"\x1f\x8b\x08\0\0\0\0\0\0\x03"
_TAR_RECORD = 20 * BLOCK

_MAX_16, _MAX_32 = 2**16 - 1, 2**32 - 1
_STORED, _DEFLATED = 0, 8
_SIZES_FOLLOW, _NAME_IS_UTF8 = 1 << 3, 1 << 11
_ZIP_VERSION, _ZIP64_VERSION, _MADE_ON_UNIX = 20, 45, 3 << 8
_DOS_FOLDER = 0x10
_LAST_DOS_SECOND = 4_354_732_800
"""The last day of 2107."""
_SNIFFED = 8000
"""As in git, a file is text if this many of its bytes have no NUL."""


class ArchiveWriter(Protocol):
    """Each method returns the next bytes of the archive, which may be none."""

    def preamble(self, preamble: Preamble) -> bytes: ...

    def begin(self, entry: Entry) -> bytes:
        """All the bytes of the entry before must have been written."""

    def write(self, content: bytes) -> bytes: ...

    def finish(self) -> Iterator[bytes]: ...


class _Deflater:
    """One deflate stream. Most LFS objects are compressed already, so runs that look so are only stored."""

    def __init__(self) -> None:
        self.crc = self.size = self.compressed_size = 0
        self._pending = bytearray()

    def add(self, data: bytes) -> bytes:
        self.crc, self.size = zlib.crc32(data, self.crc), self.size + len(data)
        self._pending += data
        return b"".join([self._next_run() for _ in range(len(self._pending) // _RUN)])

    def end(self) -> bytes:
        self.compressed_size += len(_LAST_DEFLATE_BLOCK)
        return self._next_run() + _LAST_DEFLATE_BLOCK

    def _next_run(self) -> bytes:
        run = self._pending[:_RUN]
        del self._pending[:_RUN]
        compressor = zlib.compressobj(_level_for(run), wbits=-zlib.MAX_WBITS)
        compressed = compressor.compress(run) + compressor.flush(zlib.Z_SYNC_FLUSH)
        self.compressed_size += len(compressed)
        return compressed


def _level_for(run: bytearray) -> int:
    if (step := len(run) // _SAMPLES) > 2 * _SAMPLE:
        sample = b"".join(run[at : at + _SAMPLE] for at in range(0, len(run), step))
        if len(zlib.compress(sample, zlib.Z_BEST_SPEED)) > 0.98 * len(sample):
            return zlib.Z_NO_COMPRESSION
    return zlib.Z_DEFAULT_COMPRESSION


class TarGzWriter:
    """An `ArchiveWriter` that keeps git's headers and padding."""

    def __init__(self) -> None:
        self._deflater = _Deflater()
        self._unsent = _GZIP_HEADER

    def preamble(self, preamble: Preamble) -> bytes:
        return self.write(preamble.header)

    def begin(self, entry: Entry) -> bytes:
        return self.write(bytes(-self._deflater.size % BLOCK) + entry.header)

    def write(self, content: bytes) -> bytes:
        unsent, self._unsent = self._unsent, b""
        return unsent + self._deflater.add(content)

    def finish(self) -> Iterator[bytes]:
        deflater = self._deflater
        yield self.write(bytes(-deflater.size % BLOCK + 2 * BLOCK))
        yield self.write(bytes(-deflater.size % _TAR_RECORD))
        yield deflater.end() + struct.pack("<II", deflater.crc, deflater.size & _MAX_32)


class _ZipMember:
    """One entry of a zip. A small one is held until it is whole, so that its header can have its sizes."""

    def __init__(self, entry: Entry, offset: int) -> None:
        if len(entry.path) > _MAX_16:
            raise limits.path_too_long_for_zip()
        self._entry, self._offset = entry, offset
        self._held = bytearray(entry.link_target or b"")
        self._deflater = _Deflater() if entry.size > _RUN else None
        self._method = _DEFLATED
        self._crc = self._size = self._compressed_size = 0
        # The header comes before the compressed size is known, and deflate can enlarge a file a little.
        self._is_zip64 = entry.size > _MAX_32 // 2

    def begin(self) -> bytes:
        return self._local_header() if self._deflater else b""

    def write(self, content: bytes) -> bytes:
        if self._deflater is None:
            self._held += content
            return b""
        self._held += content[: _SNIFFED - len(self._held)]
        return self._deflater.add(content)

    def end(self) -> bytes:
        if deflater := self._deflater:
            rest = deflater.end()
            self._crc, self._size, self._compressed_size = (
                deflater.crc,
                deflater.size,
                deflater.compressed_size,
            )
            form = "<4sIQQ" if self._is_zip64 else "<4sIII"
            return rest + struct.pack(form, b"PK\x07\x08", self._crc, self._compressed_size, self._size)
        content = bytes(self._held)
        body = zlib.compress(content, _level_for(self._held), -zlib.MAX_WBITS)
        if len(body) >= len(content) or self._entry.link_target is not None:
            self._method, body = _STORED, content
        self._crc, self._size, self._compressed_size = zlib.crc32(content), len(content), len(body)
        return self._local_header() + body

    def directory_record(self) -> bytes:
        entry, numbers = self._entry, (self._size, self._compressed_size, self._offset)
        wide = [each for each in numbers if each >= _MAX_32]
        size, compressed_size, offset = (min(each, _MAX_32) for each in numbers)
        extra, mode = self._extra(wide), _unix_mode(entry)
        is_text = not entry.is_folder and b"\0" not in self._held[:_SNIFFED]
        return b"".join(
            [
                struct.pack("<4sH", b"PK\x01\x02", (_MADE_ON_UNIX if mode else 0) | _ZIP_VERSION),
                self._common_fields(compressed_size, size, extra, is_zip64=self._is_zip64 or bool(wide)),
                struct.pack("<HHHII", 0, 0, is_text, _DOS_FOLDER if entry.is_folder else mode << 16, offset),
                entry.path,
                extra,
            ]
        )

    def _local_header(self) -> bytes:
        extra = self._extra([0, 0] if self._is_zip64 else [])
        sizes = (_MAX_32, _MAX_32) if self._is_zip64 else (self._compressed_size, self._size)
        fields = self._common_fields(*sizes, extra, is_zip64=self._is_zip64)
        return b"PK\x03\x04" + fields + self._entry.path + extra

    def _common_fields(self, compressed_size: int, size: int, extra: bytes, *, is_zip64: bool) -> bytes:
        path = self._entry.path
        is_utf8 = not path.isascii() and path.decode(errors="replace").encode() == path
        return struct.pack(
            "<HHHIIIIHH",
            _ZIP64_VERSION if is_zip64 else _ZIP_VERSION,
            (_SIZES_FOLLOW if self._deflater else 0) | (_NAME_IS_UTF8 if is_utf8 else 0),
            self._method,
            _dos_time(self._entry.mtime),
            self._crc,
            compressed_size,
            size,
            len(path),
            len(extra),
        )

    def _extra(self, wide: list[int]) -> bytes:
        """The exact date, and the numbers that need 64 bits."""
        date = struct.pack("<2sHBI", b"UT", 5, 1, self._entry.mtime & _MAX_32)
        return date + (struct.pack(f"<HH{len(wide)}Q", 1, 8 * len(wide), *wide) if wide else b"")


def _unix_mode(entry: Entry) -> int:
    """As in git's zips, a folder or a plain file has none."""
    if entry.link_target is not None:
        return stat.S_IFLNK | 0o777
    return stat.S_IFREG | 0o755 if entry.is_executable and not entry.is_folder else 0


def _dos_time(seconds: int) -> int:
    """In the local zone, and wrapping around before 1980, both as in git."""
    at = time.localtime(min(seconds, _LAST_DOS_SECOND))
    day = (at.tm_year - 1980) << 9 | at.tm_mon << 5 | at.tm_mday
    return (day & _MAX_16) << 16 | at.tm_hour << 11 | at.tm_min << 5 | at.tm_sec // 2


class ZipWriter:
    """An `ArchiveWriter`. The zip's directory grows with the entries, so it waits in the file `directory`."""

    def __init__(self, directory: IO[bytes]) -> None:
        self._directory = directory
        self._member: _ZipMember | None = None
        self._comment = b""
        self._offset = self._count = 0

    def preamble(self, preamble: Preamble) -> bytes:
        self._comment = preamble.commit
        return b""

    def begin(self, entry: Entry) -> bytes:
        rest = self._end_member()
        self._member = _ZipMember(entry, self._offset)
        return rest + self._counted(self._member.begin())

    def write(self, content: bytes) -> bytes:
        assert self._member is not None
        return self._counted(self._member.write(content))

    def finish(self) -> Iterator[bytes]:
        yield self._end_member()
        count, start, size = self._count, self._offset, self._directory.tell()
        self._directory.seek(0)
        while records := self._directory.read(_RUN):
            yield records
        if count >= _MAX_16 or start >= _MAX_32:
            versions = (_ZIP64_VERSION, _ZIP64_VERSION)
            yield struct.pack("<4sQHHIIQQQQ", b"PK\x06\x06", 44, *versions, 0, 0, count, count, size, start)
            yield struct.pack("<4sIQI", b"PK\x06\x07", 0, start + size, 1)
        count, start = min(count, _MAX_16), min(start, _MAX_32)
        yield struct.pack("<4sHHHHIIH", b"PK\x05\x06", 0, 0, count, count, size, start, len(self._comment))
        yield self._comment

    def _end_member(self) -> bytes:
        if self._member is None:
            return b""
        rest = self._counted(self._member.end())
        self._directory.write(self._member.directory_record())
        self._count += 1
        # Git has the directory in memory, and so stops at the same size.
        if self._directory.tell() > limits.MEMORY:
            raise limits.out_of_memory()
        return rest

    def _counted(self, output: bytes) -> bytes:
        self._offset += len(output)
        return output
