"""A backup directory: its version, its lock and its manifests.

A backup exists from the moment that its manifest is renamed into place, and all it needs is synced by then.
"""

import fcntl
import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec

from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.state.records import File
from millpond.node.storage import disk
from millpond.tools.backup.files import FileStore, open_private
from millpond.tools.backup.format import FORMAT, Damaged, Manifest, Network

_MARKER = "millpond-backup.json"
_FOLDERS = ("backups", "files", "incoming")


class _Marker(msgspec.Struct, frozen=True):
    format: int


class _Checksummed(msgspec.Struct, frozen=True):
    sha256: str
    backup: msgspec.Raw


class BackupDirectory:
    """An open backup directory. Get one from `for_reading` or `for_writing`, which hold its lock.

    Readers share the lock and a writer has it alone, so no file is deleted while a restore or a check needs
    it.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.files = FileStore(path / "files", path / "incoming")

    @classmethod
    @contextmanager
    def for_reading(cls, path: Path) -> Iterator["BackupDirectory"]:
        """Nothing is written, so the directory may be on a read-only medium."""
        directory = cls(path)
        if not directory._has_marker():
            raise NotFound(f"{path} is not a backup directory")
        with ExitStack() as stack:
            with suppress(FileNotFoundError):
                directory._lock(stack.enter_context((path / "lock").open("rb")).fileno(), fcntl.LOCK_SH)
            directory._require_format()
            yield directory

    @classmethod
    @contextmanager
    def for_writing(cls, path: Path) -> Iterator["BackupDirectory"]:
        directory = cls(path)
        if path.exists() and not path.is_dir():
            raise InvalidRequest(f"{path} is not a directory")
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        unexpected = {each.name for each in path.iterdir()} - {"lost+found", "lock", f"{_MARKER}.new"}
        if unexpected and not directory._has_marker():
            raise InvalidRequest(f"{path} is not empty, and is not a backup directory")
        path.chmod(0o700)
        with open_private(path / "lock", "ab") as lock:
            directory._lock(lock.fileno(), fcntl.LOCK_EX)
            if (path / _MARKER).exists():
                directory._require_format()
            else:
                _write(path / _MARKER, msgspec.json.encode(_Marker(FORMAT)))
                disk.sync(path.absolute().parent)
            for name in _FOLDERS:
                (path / name).mkdir(mode=0o700, exist_ok=True)
            disk.sync(path)
            yield directory

    def numbers(self) -> list[int]:
        """The numbers of the backups, oldest first."""
        names = (path.name for path in (self.path / "backups").glob("*.json"))
        return sorted(int(name[:-5]) for name in names if re.fullmatch(r"([0-9]{6}|[1-9][0-9]+)\.json", name))

    def choose(self, number: int | None) -> int:
        """Check that backup `number` exists, or with None return the number of the newest."""
        if not (numbers := self.numbers()):
            raise NotFound(f"{self.path} holds no finished backup")
        if number is not None and number not in numbers:
            raise NotFound(f"{self.path} has no backup {number}; see `millpond backup --list`")
        return numbers[-1] if number is None else number

    def manifest(self, number: int) -> Manifest:
        path = self._manifest_path(number)
        try:
            checksummed = msgspec.json.decode(path.read_bytes(), type=_Checksummed)
            if hashlib.sha256(checksummed.backup).hexdigest() != checksummed.sha256:
                raise Damaged(f"{path} does not match its checksum")
            return msgspec.json.decode(checksummed.backup, type=Manifest)
        except (ValueError, OSError) as error:
            raise Damaged(f"{path} cannot be read: {getattr(error, 'strerror', error)}") from None

    def network(self, file: File) -> Network:
        try:
            return msgspec.json.decode(b"".join(self.files.read(file)), type=Network)
        except ValueError as error:
            path = self.files.path(file)
            raise Damaged(f"{path} cannot be read; if a newer release wrote it, upgrade: {error}") from None

    def commit(self, manifest: Manifest) -> int:
        """Make the backup exist, and return its number."""
        self.files.sync()
        number, data = max(self.numbers(), default=0) + 1, msgspec.json.encode(manifest)
        checksummed = _Checksummed(hashlib.sha256(data).hexdigest(), msgspec.Raw(data))
        _write(self._manifest_path(number), msgspec.json.encode(checksummed))
        return number

    def delete(self, number: int) -> None:
        """Delete a manifest durably, so that no crash brings back a backup whose files are gone."""
        self._manifest_path(number).unlink()
        disk.sync(self.path / "backups")

    def _manifest_path(self, number: int) -> Path:
        return self.path / "backups" / f"{number:06}.json"

    def _has_marker(self) -> bool:
        return (self.path / _MARKER).exists()

    def _lock(self, descriptor: int, kind: int) -> None:
        try:
            fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            raise Conflict(f"another backup, restore or check is using {self.path}") from None

    def _require_format(self) -> None:
        try:
            found = msgspec.json.decode((self.path / _MARKER).read_bytes(), type=_Marker).format
        except ValueError:
            raise Damaged(f'{self.path / _MARKER} is damaged; it should read {{"format":{FORMAT}}}') from None
        if found != FORMAT:
            raise InvalidRequest(f"{self.path} has format {found}, and this release reads {FORMAT}; upgrade")


def _write(path: Path, data: bytes) -> None:
    temporary = path.with_name(f"{path.name}.new")
    with open_private(temporary, "wb") as stream:
        stream.write(data + b"\n")
        stream.flush()
        os.fsync(stream.fileno())
    temporary.replace(path)
    disk.sync(path.parent)
