"""Backups in a local folder. The kernel holds its lock, which therefore lasts as long as the process."""

import fcntl
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from millpond.cluster.errors import Conflict, InvalidRequest
from millpond.node.storage import disk
from millpond.tools.backup.format import Damaged
from millpond.tools.backup.stores.interface import MARKER, Producer, WrongBytes

_CHUNK = 1024 * 1024
_FOLDERS = ("backups", "files", "incoming")


def open_private(path: Path, mode: str) -> BinaryIO:
    return open(path, mode, opener=lambda name, flags: os.open(name, flags, 0o600))  # type: ignore[return-value]


class Folder:
    """A `Store`. A file is in `incoming` until it is complete and synced.

    Readers share the lock and a writer has it alone.
    """

    transfers = 1

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unsynced: set[Path] = set()

    def describe(self, name: str = "") -> str:
        return str(self._path / name)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Nothing is written, so the folder may be on a read-only medium."""
        with ExitStack() as stack:
            with suppress(FileNotFoundError):
                self._lock(stack.enter_context((self._path / "lock").open("rb")), fcntl.LOCK_SH)
            yield

    @contextmanager
    def writing(self) -> Iterator[None]:
        path = self._path
        if path.exists() and not path.is_dir():
            raise InvalidRequest(f"{path} is not a directory")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        unexpected = {each.name for each in path.iterdir()} - {"lost+found", "lock", f"{MARKER}.new"}
        if unexpected and not self.exists(MARKER):
            raise InvalidRequest(f"{path} is not empty, and is not a backup directory")
        path.chmod(0o700)
        with open_private(path / "lock", "ab") as lock:
            self._lock(lock, fcntl.LOCK_EX)
            self._unsynced.add(path if self.exists(MARKER) else path.absolute().parent)
            yield

    def has_readers(self) -> bool:
        return False

    def exists(self, name: str) -> bool:
        return (self._path / name).exists()

    def size_of(self, name: str) -> int | None:
        with suppress(FileNotFoundError):
            return (self._path / name).stat().st_size
        return None

    def list(self, folder: str) -> Iterator[tuple[str, int]]:
        for path in (self._path / folder).rglob("*"):
            if path.is_file():
                yield str(path.relative_to(self._path)), path.stat().st_size

    def read(self, name: str, size: int | None = None) -> Iterator[bytes]:
        path = self._path / name
        try:
            with path.open("rb") as stream:
                if size not in (None, found := os.fstat(stream.fileno()).st_size):
                    raise Damaged(f"{path} has {found} bytes, and should have {size}")
                yield from iter(partial(stream.read, min(_CHUNK, found)), b"")
        except FileNotFoundError:
            raise Damaged(f"{path} is missing") from None
        except OSError as error:
            raise Damaged(f"{path} cannot be read: {error.strerror}") from None

    def put(self, name: str, size: int, produce: Producer, unit: int) -> None:
        target = self._path / name
        temporary = self._path / "incoming" / target.name
        self._make_folders()
        try:
            with open_private(temporary, "a+b") as stream:
                stream.truncate(min(stream.tell(), size) // unit * unit)
                stream.seek(0)
                for chunk in produce(iter(partial(stream.read, _CHUNK), b"")):
                    stream.write(chunk)
                stream.flush()
                os.fsync(stream.fileno())
        except WrongBytes:
            temporary.unlink()
            raise
        target.parent.mkdir(mode=0o700, exist_ok=True)
        temporary.replace(target)
        self.rely_on(name)

    def rely_on(self, name: str) -> None:
        self._unsynced.update([(self._path / name).parent, self._path / "files"])

    def commit(self, name: str, data: bytes) -> None:
        # Without a marker, the next run would take the folders for someone else's.
        if name != MARKER:
            self._make_folders()
        while self._unsynced:
            disk.sync(self._unsynced.pop())
        path = self._path / name
        temporary = path.with_name(f"{path.name}.new")
        with open_private(temporary, "wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        temporary.replace(path)
        disk.sync(path.parent)

    def delete(self, names: Iterable[str], *, durably: bool = False) -> None:
        for name in names:
            (self._path / name).unlink()
            if durably:
                disk.sync((self._path / name).parent)

    def discard_unfinished(self) -> int:
        left = {name: size for name, size in self.list("incoming") if re.search(r"/[0-9a-f]{64}$", name)}
        self.delete(left)
        return sum(left.values())

    def _make_folders(self) -> None:
        for name in _FOLDERS:
            with suppress(FileExistsError):
                (self._path / name).mkdir(mode=0o700)
                self._unsynced.add(self._path)

    def _lock(self, file: BinaryIO, kind: int) -> None:
        try:
            fcntl.flock(file, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Conflict(f"another backup, restore or check is using {self._path}") from None
