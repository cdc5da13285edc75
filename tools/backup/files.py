"""The files of a backup directory, each stored once under its SHA-256."""

import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from millpond.cluster.errors import MillpondError
from millpond.cluster.state.records import File
from millpond.node.storage import disk, lfs_index
from millpond.node.storage.lfs_index import BadIndex, Row
from millpond.tools.backup.format import Damaged

_CHUNK = 1024 * 1024
_DIGEST = re.compile(r"[0-9a-f]{64}")


class WrongBytes(MillpondError):
    """A download does not have the digest that the cluster gave for it."""


def open_private(path: Path, mode: str) -> BinaryIO:
    return open(path, mode, opener=lambda name, flags: os.open(name, flags, 0o600))  # type: ignore[return-value]


class FileStore:
    """A file gets its final name only once it is complete, verified and synced.

    Until then it is in `incoming`. The names themselves are durable only after `sync`.
    """

    def __init__(self, folder: Path, incoming: Path) -> None:
        self._folder = folder
        self._incoming = incoming
        self._unsynced: set[Path] = set()

    def path(self, file: File) -> Path:
        if not _DIGEST.fullmatch(file.digest):
            raise Damaged(f"{file.digest[:80]!r} is not the name of a file in a backup")
        return self._folder / file.digest[:2] / file.digest

    def read(self, file: File) -> Iterator[bytes]:
        """The last chunk is yielded only if the digest matches, so no reader gets all of a damaged file."""
        path, digest, left = self.path(file), hashlib.sha256(), file.size
        try:
            with path.open("rb") as stream:
                if (size := os.fstat(stream.fileno()).st_size) != file.size:
                    raise Damaged(f"{path} has {size} bytes, and should have {file.size}")
                while True:
                    chunk = stream.read(min(_CHUNK, left))
                    digest.update(chunk)
                    left -= len(chunk)
                    if not chunk or not left:
                        break
                    yield chunk
        except FileNotFoundError:
            raise Damaged(f"{path} is missing") from None
        except OSError as error:
            raise Damaged(f"{path} cannot be read: {error.strerror}") from None
        if digest.hexdigest() != file.digest:
            raise Damaged(f"{path} does not match its checksum")
        yield chunk

    def lfs_rows(self, index: File) -> Iterator[Row]:
        path = self.path(index)
        try:
            yield from lfs_index.read(path, index.digest)
        except FileNotFoundError:
            raise Damaged(f"{path} is missing") from None
        except (OSError, BadIndex) as error:
            raise Damaged(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None

    def fault_in(self, file: File, progress: Callable[[int], None]) -> str | None:
        """Read the whole file, and say what is wrong with it, if anything."""
        try:
            for chunk in self.read(file):
                progress(len(chunk))
        except Damaged as error:
            return str(error)
        return None

    def size_of(self, file: File) -> int | None:
        with suppress(FileNotFoundError):
            return self.path(file).stat().st_size
        return None

    def receive(self, file: File, source: Callable[[int], Iterator[bytes]]) -> None:
        """Download and store a file. `source` takes an offset, so that an interrupted download resumes."""
        target = self.path(file)
        temporary = self._incoming / file.digest
        with open_private(temporary, "a+b") as stream:
            stream.seek(0)
            digest = hashlib.sha256()
            while chunk := stream.read(_CHUNK):
                digest.update(chunk)
            resumed_at = stream.tell()
            if resumed_at < file.size:
                for chunk in source(resumed_at):
                    digest.update(chunk)
                    stream.write(chunk)
            stream.flush()
            os.fsync(stream.fileno())
        if digest.hexdigest() != file.digest:
            temporary.unlink()
            if resumed_at:
                return self.receive(file, source)
            raise WrongBytes(f"the cluster's copy of file {file.digest} is damaged")
        target.parent.mkdir(mode=0o700, exist_ok=True)
        temporary.replace(target)
        return self.sync_later(file)

    def sync_later(self, file: File) -> None:
        """Have `sync` cover the file's folder, which an interrupted backup may have left unsynced."""
        self._unsynced.add(self.path(file).parent)

    def sync(self) -> None:
        for folder in [*self._unsynced, self._folder]:
            disk.sync(folder)
        self._unsynced.clear()

    def delete_all_but(self, live: Collection[str]) -> int:
        """Keep only the finished files whose digests are in `live`. Return the bytes freed."""
        freed = 0
        for path in chain(self._folder.glob("??/*"), self._incoming.iterdir()):
            if _DIGEST.fullmatch(path.name) and (path.parent == self._incoming or path.name not in live):
                freed += path.stat().st_size
                path.unlink()
        return freed
