"""A node's data directory: its lock, its identity, and the storage sets that it has joined."""

import asyncio
import fcntl
import os
import shutil
import tempfile
import uuid
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import IO, Literal, get_args

import msgspec

from millpond.cluster.errors import StartupError
from millpond.cluster.rpc.messages import StorageSet
from millpond.cluster.runtime.threads import blocking
from millpond.node.storage import disk

FORMAT = 1

Keep = Literal["fenced", "diverged"]
"""The folders that hold the copies of sets which never run again."""


class _Versioned(msgspec.Struct, frozen=True):
    format: int


class _Identity(_Versioned, frozen=True):
    name: str
    id: str
    # Kept beside the id, so that a storage cannot lose a log and join the same set again as if new.
    sets: tuple[StorageSet, ...] = ()
    survivor_of: tuple[int, ...] = msgspec.field(default=(), name="salvaged")
    """The sets that are being revived from this storage. It must never vote in them again."""
    diverged: tuple[int, ...] = ()
    """The sets that have lost entries which this storage has. Its copies are never changed or deleted."""


class Scratch:
    """Short-lived folders on the same file system as the data. None survives a restart."""

    def __init__(self, root: Path) -> None:
        self._root = root
        shutil.rmtree(root, ignore_errors=True)
        root.mkdir(exist_ok=True)

    def name(self, purpose: str) -> Path:
        return self._root / f"{purpose}-{uuid.uuid4().hex[:16]}"

    def nameless_file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(dir=self._root)

    @asynccontextmanager
    async def folder(self, purpose: str, *, wait: bool = True) -> AsyncIterator[Path]:
        """Yield a name for the caller to create, and remove whatever has it afterwards.

        Without `wait` it must be a folder, and the caller goes on while it is removed.
        """
        path = self.name(purpose)
        try:
            yield path
        finally:
            if wait:
                await blocking(disk.remove, path)
            else:
                asyncio.get_running_loop().run_in_executor(None, shutil.rmtree, path, True)


class DataDir:
    """One process has it locked. The identity in memory changes only after storage.json has been synced."""

    def __init__(self, root: Path, name: str) -> None:
        self.root = root
        self._file = root / "storage.json"
        try:
            disk.make_folder(root)
            self._lock = self._take_lock()
            self._identity = self._read_identity(name) if self._file.exists() else self._mint_identity(name)
            self.scratch = Scratch(root / "scratch")
            self._kept_copies = frozenset(disk.numbered(root / "diverged"))
        except OSError as error:
            raise StartupError(f"cannot use the data directory {root}: {error.strerror}") from None

    @property
    def storage_id(self) -> str:
        return self._identity.id

    @property
    def sets(self) -> tuple[StorageSet, ...]:
        return self._identity.sets

    @property
    def survivor_of(self) -> tuple[int, ...]:
        return self._identity.survivor_of

    @property
    def diverged(self) -> tuple[int, ...]:
        return self._identity.diverged

    def record_divergence(self, set_id: int) -> None:
        self._identity = self._write(
            msgspec.structs.replace(self._identity, diverged=(*self.diverged, set_id))
        )

    def record_survivor(self, set_id: int) -> None:
        self._identity = self._write(
            msgspec.structs.replace(self._identity, survivor_of=(*self.survivor_of, set_id))
        )

    def is_fenced(self, set_id: int) -> bool:
        return (self.root / "fenced" / str(set_id)).exists() or set_id in self._kept_copies

    def kept_copies(self) -> dict[int, Path]:
        """The copies of retired sets that may have lost pushes. Only an operator deletes one."""
        folders = {n: self.root.absolute() / "diverged" / str(n) for n in sorted(self._kept_copies)}
        return {n: folder for n, folder in folders.items() if folder.exists()}

    def folders_out_of_use(self) -> list[Path]:
        """The copies that are kept for an operator, and that the node never changes."""
        return sorted(path for keep in get_args(Keep) for path in (self.root.absolute() / keep).glob("*"))

    def preserve(self, replica: Path, add: Callable[[Path], None]) -> None:
        """Keep hard links to a replica's files where nothing deletes them. `add` completes the copy."""
        copy = self.root / "fenced/moved-away" / replica.parent.name / replica.name
        if replica.exists() and not copy.exists():
            temporary = self.scratch.name("preserved")
            shutil.copytree(replica, temporary, copy_function=os.link)
            add(temporary)
            disk.make_folder(copy.parent)
            temporary.rename(copy)
            for folder in (*filter(Path.is_dir, copy.rglob("*")), copy, copy.parent):
                disk.sync(folder)

    def drop_set(self, set_id: int, *, keep: Keep | None) -> None:
        """The folder goes first: a set that is listed without its log stays stopped, and is dropped again."""
        folder = self.set_folder(set_id)
        destination = self.root / keep / str(set_id) if keep else self.scratch.name("retired")
        if folder.exists() and not destination.exists():
            disk.make_folder(destination.parent)
            folder.rename(destination)
            for parent in (destination.parent, folder.parent):
                disk.sync(parent)
        if keep == "diverged":
            self._kept_copies |= {set_id}
        sets = tuple(each for each in self.sets if each.id != set_id)
        survivor_of = tuple(each for each in self.survivor_of if each != set_id)
        diverged = tuple(each for each in self.diverged if each != set_id)
        self._identity = self._write(
            msgspec.structs.replace(self._identity, sets=sets, survivor_of=survivor_of, diverged=diverged)
        )
        disk.remove(folder if keep else destination)

    def set_folder(self, set_id: int) -> Path:
        return self.root / "sets" / str(set_id)

    def record_sets(self, sets: Iterable[StorageSet]) -> None:
        self._identity = self._write(msgspec.structs.replace(self._identity, sets=tuple(sets)))

    def close(self) -> None:
        os.close(self._lock)

    def _take_lock(self) -> int:
        # On the folder itself: there is no lock file for anyone to delete, and the kernel frees it on exit.
        descriptor = os.open(self.root, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise StartupError(f"the data directory {self.root} is in use by another node") from None
        return descriptor

    def _read_identity(self, name: str) -> _Identity:
        data = self._file.read_bytes()
        try:
            if (found := msgspec.json.decode(data, type=_Versioned).format) != FORMAT:
                raise StartupError(
                    f"{self.root} has format {found}, and this release reads {FORMAT}; upgrade"
                )
            identity = msgspec.json.decode(data, type=_Identity)
        except ValueError as error:
            raise StartupError(f"{self._file} is damaged: {error}") from None
        if identity.name != name:
            raise StartupError(f"the data directory {self.root} belongs to {identity.name}, not to {name}")
        return identity

    def _mint_identity(self, name: str) -> _Identity:
        for taken in ("sets", "scratch"):
            if (self.root / taken).exists():
                raise StartupError(f"{self.root} has {taken}/ but no storage.json; use an empty directory")
        return self._write(_Identity(FORMAT, name, uuid.uuid4().hex))

    def _write(self, identity: _Identity) -> _Identity:
        disk.replace(self._file, msgspec.json.format(msgspec.json.encode(identity)) + b"\n", durable=True)
        disk.sync(self.root)
        return identity
