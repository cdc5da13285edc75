"""The files of a backup directory, each stored once under its SHA-256."""

import hashlib
import os
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from millpond.cluster.errors import MillpondError
from millpond.cluster.state.records import File
from millpond.node.storage import disk
from millpond.tools.backup.format import Damaged

_CHUNK = 1024 * 1024
_DIGEST = re.compile(r"[0-9a-f]{64}")


class WrongBytes(MillpondError):
    """What arrived does not have the digest that was promised."""


def open_private(path: Path, mode: str) -> BinaryIO:
    return open(path, mode, opener=lambda name, flags: os.open(name, flags, 0o600))  # type: ignore[return-value]


class Files:
    """A file gets its name only once it is whole and synced. Until then it is in `incoming`."""

    def __init__(self, kept: Path, incoming: Path) -> None:
        self._kept, self._incoming = kept, incoming
        self._unsynced: set[Path] = set()

    def path(self, file: File) -> Path:
        if not _DIGEST.fullmatch(file.digest):
            raise Damaged(f"{file.digest[:80]!r} is not the name of a file in a backup")
        return self._kept / file.digest[:2] / file.digest

    def read(self, file: File) -> Iterator[bytes]:
        """The last piece comes only if the whole is right, so nobody takes a damaged file for sound."""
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

    def fault_in(self, file: File, progress: Callable[[int], None]) -> str | None:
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
        """`source` takes an offset, since a download that was cut off is resumed."""
        target = self.path(file)
        draft = self._incoming / file.digest
        with open_private(draft, "a+b") as stream:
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
            draft.unlink()
            if resumed_at:
                return self.receive(file, source)
            raise WrongBytes(f"the cluster's copy of file {file.digest} is damaged")
        target.parent.mkdir(mode=0o700, exist_ok=True)
        draft.replace(target)
        return self.rely_on(file)

    def rely_on(self, file: File) -> None:
        """An interrupted backup may have named it and never synced its folder."""
        self._unsynced.add(self.path(file).parent)

    def sync(self) -> None:
        for folder in [*self._unsynced, self._kept]:
            disk.sync(folder)
        self._unsynced.clear()

    def sweep(self, live: Collection[str]) -> int:
        """Delete all other files, and return the bytes that this frees."""
        freed = 0
        for path in [*self._kept.glob("??/*"), *self._incoming.iterdir()]:
            if _DIGEST.fullmatch(path.name) and (path.parent == self._incoming or path.name not in live):
                freed += path.stat().st_size
                path.unlink()
        return freed
