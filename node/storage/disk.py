"""The few ways in which a node writes to its disk. Every sync outside the Raft journal is here."""

import errno
import hashlib
import os
import shutil
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from millpond.cluster.state.records import File
from millpond.node.storage.syncfs import FileSystem

StrPath = str | Path
"""Code that runs for each file of a push uses text, since a Path costs more than most system calls."""

MANY_TO_SYNC = 256
"""From here on, one sync of the whole file system is much quicker, though it writes unrelated files too."""
_MANY_LINKS = 30_000
"""Some file systems allow little more, and then `link` copies."""
_FIRST_READS, _LATER_READS = 64 * 1024, 4 * 1024 * 1024


def sync(path: StrPath) -> None:
    """Make a file's bytes, or a folder's names, durable."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_all(paths: Collection[StrPath], file_system: FileSystem) -> None:
    """Sync those that still exist. They must be on that file system."""
    if len(paths) < MANY_TO_SYNC or not file_system.sync():
        for path in paths:
            with suppress(FileNotFoundError):
                sync(path)


def make_folder(path: Path) -> None:
    """Create it and its parents, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)


def write(path: StrPath, data: bytes) -> None:
    """This takes three system calls. `open` makes more, and after each a thread must win the GIL back."""
    _fill(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666), data)


def create(path: StrPath, data: bytes) -> None:
    """Like `write`, for a file that must not exist yet."""
    _fill(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), data)


def _fill(descriptor: int, data: bytes) -> None:
    try:
        rest = memoryview(data)
        while rest:
            rest = rest[os.write(descriptor, rest) :]
    finally:
        os.close(descriptor)


def overwrite(path: StrPath, line: bytes) -> None:
    """Replace a few bytes in place. Renaming over a file would make ext4 write it out at once."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, line)
        os.ftruncate(descriptor, len(line))
    finally:
        os.close(descriptor)


def replace(path: Path, data: bytes, *, durable: bool = False) -> None:
    """Readers see the old bytes or the new. So does a restart after power loss, if `durable`."""
    temporary = path.with_name(path.name + ".lock")
    write(temporary, data)
    if durable:
        sync(temporary)
    temporary.replace(path)


def link(source: StrPath, target: StrPath) -> None:
    try:
        os.link(source, target)
    except OSError as error:
        if error.errno != errno.EMLINK:
            raise
        shutil.copyfile(source, target)


def is_link(source: StrPath, target: StrPath) -> bool:
    """Whether `target` is what `link` would have made."""
    try:
        one, other = os.stat(source), os.stat(target)
    except FileNotFoundError:
        return False
    return os.path.samestat(one, other) or (one.st_nlink > _MANY_LINKS and one.st_size == other.st_size)


def remove(path: Path) -> None:
    """Remove a file or a whole tree, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def read(path: StrPath) -> bytes | None:
    """A small file takes four system calls, where `open` would make seven."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except FileNotFoundError:
        return None
    try:
        chunks: list[bytes] = []
        while chunk := os.read(descriptor, _LATER_READS if len(chunks) > 1 else _FIRST_READS):
            chunks.append(chunk)
        return b"".join(chunks)
    finally:
        os.close(descriptor)


def numbered(folder: Path) -> list[int]:
    """The names in it that are numbers, in order."""
    return sorted(int(path.name) for path in folder.glob("*") if path.name.isdecimal())


def identify(content: Path | bytes) -> File:
    if isinstance(content, bytes):
        return File(hashlib.sha256(content).hexdigest(), len(content))
    with content.open("rb") as stream:
        return File(hashlib.file_digest(stream, "sha256").hexdigest(), stream.tell())
