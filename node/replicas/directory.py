"""One replica on disk: a plain bare repository that matches a record and a table of refs.

Only packed-refs is ever read back. It is replaced whole and synced first, so it always holds the refs of
some generation. The first one is not synced, since the log or a peer can give its refs again.
Loose refs, links and the small files are written without a sync, for stock git to read, and the first write
after a start sets all of them right again.
"""

import hashlib
import os
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

from millpond.cluster.errors import ReplicaBehind
from millpond.cluster.rpc.messages import CleanedUp
from millpond.cluster.state.records import File, Repository
from millpond.node.git import layout
from millpond.node.git.refs import Ref, RefTable
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore

_MAX_LOOSE_REFS = 256
_MAX_LOOSE_DEPTH = 32
"""A name can have a thousand parts, and Python makes, walks and removes folders by recursion."""
_ALTERNATES = "objects/info/alternates"
_OBJECT_FOLDERS = ["info", "pack"]
SYNCED_NAMES = ("packed-refs", "HEAD", "config", *layout.FOLDERS, ".", "..")
"""What a sync covers in every replica. A member of a network also has its alternates file."""
_PACKED_REFS_CHANGED = "packed-refs is not what was written"

KnownChecksums = dict[bytes, bytes | None]
"""For the packed-refs files that have been parsed, by their SHA-256. Many forks have the same."""


def directory_name(repository_id: int, epoch: int) -> str:
    """The replica's path, relative to its set's `repositories/`."""
    return f"{repository_id % 256:02x}/{repository_id}-{epoch}.git"


def directory_names(folder: Path) -> set[str]:
    """The paths of the replicas that are in a set's `repositories/`, relative to it."""
    shards = ((shard, _names_in(f"{folder}/{shard}")) for shard in _names_in(folder))
    return {f"{shard}/{name}" for shard, names in shards for name in names if name.endswith(".git")}


class ReplicaDirectory:
    """`_written` is the record that the directory matches, or None while that is not known.

    Every method blocks. The replica calls one at a time.
    """

    def __init__(self, path: disk.StrPath, store: FileStore) -> None:
        self._root = os.fspath(path)
        self._store = store
        self._written: Repository | None = None
        self._packed_checksum: bytes | None = None
        self._packed_crc = 0
        self._loose: dict[bytes, bytes] = {}
        self._must_sync_alternates = False

    @property
    def path(self) -> Path:
        return Path(self._root)

    @property
    def has_loose_refs(self) -> bool:
        return bool(self._loose)

    def read_refs(self) -> RefTable:
        data = disk.read(f"{self._root}/packed-refs")
        crc = zlib.crc32(data or b"")
        if self._written and crc != self._packed_crc:
            raise ReplicaBehind(_PACKED_REFS_CHANGED)
        refs = RefTable.parse(data or b"")
        # A file with anything else in it is written again, even if all the refs could be read.
        self._packed_checksum = refs.checksum if data == refs.packed() else None
        self._packed_crc = crc
        return refs

    def write(self, record: Repository, refs: RefTable, changed: Mapping[bytes, Ref | None] | None) -> None:
        """`changed` is None if the refs did not come from the previous ones.

        Objects arrive before the refs that need them, and leave after.
        """
        previous, self._written = self._written, None
        if previous is None and self._create(record, refs):
            self._written = record
            return
        added = record.files_not_in(previous)
        if previous is None:
            self._prepare(record)
        for name, file in added.items():
            self._link(self._store.location(file), f"{self._root}/objects/{name}")
        if previous is None or _alternates(previous) != _alternates(record):
            self._must_sync_alternates &= record.network is not None
            self._set(_ALTERNATES, _alternates(record))
        if previous is None or changed is None or not self._write_loose(changed):
            self._write_packed(refs)
        if previous is None or previous.head != record.head:
            self._set("HEAD", layout.head_of(record))
        for name in reversed(previous.files_not_in(record) if previous else {}):
            if name not in added:
                disk.remove(self.path / "objects" / name)
        if previous is None:
            self._clear_stale(record)
        elif previous.origin != record.origin:
            self._set("config", layout.config_of(record))
        self._written = record

    def adopt(self, record: Repository, checksums: KnownChecksums | None = None) -> bool:
        """After a start: True if it matches the record just as it is, and so needs no write."""
        self.forget_what_was_written()
        with suppress(OSError):
            packed = disk.read(f"{self._root}/packed-refs") or b""
            checksum = _checksum_of(packed, {} if checksums is None else checksums)
            if checksum == record.checksum and self._has_exactly(record):
                self._packed_checksum, self._packed_crc = checksum, zlib.crc32(packed)
                self._written = record
        return self._written is not None

    def _has_exactly(self, record: Repository) -> bool:
        """What `_fault` and `_stale` look for, in one pass. A missing folder raises OSError."""
        root = self._root
        if any(name.endswith(".lock") for name in os.listdir(root)):
            return False
        if sorted(os.listdir(f"{root}/objects")) != _OBJECT_FOLDERS:
            return False
        if os.listdir(f"{root}/refs") and self._loose_files():
            return False
        inodes: dict[str, int] = {}
        for folder in _OBJECT_FOLDERS:
            with os.scandir(f"{root}/objects/{folder}") as entries:
                inodes |= {f"{folder}/{entry.name}": entry.inode() for entry in entries}
        if record.network:
            inodes.pop(_ALTERNATES.removeprefix("objects/"), None)
        files = record.files
        if inodes.keys() != files.keys():
            return False
        for name, file in files.items():
            if (inode := self._store.inode(file)) is None:
                return False
            # Some file systems list other numbers than `stat` gives, and a file with many links is copied.
            if inode != inodes[name] and not self._is_linked(name, file):
                return False
        small_files = _small_files(record).items()
        return all(disk.read(f"{root}/{name}") == data for name, data in small_files if data is not None)

    def _is_linked(self, name: str, file: File) -> bool:
        return disk.is_link(self._store.location(file), f"{self._root}/objects/{name}")

    def check(self) -> None:
        """Raise if the directory differs from what was written, short of the bytes inside its packs."""
        if fault := self._fault():
            raise ReplicaBehind(fault)

    def _fault(self) -> str | None:
        record = self._written
        if record is None:
            return None
        if not os.path.isdir(f"{self._root}/refs"):
            return "its directory is missing"
        loose = {os.fsdecode(name): data for name, data in self._loose.items()}
        for name, data in (_small_files(record) | loose).items():
            if disk.read(f"{self._root}/{name}") != data:
                return f"{ascii(name)[1:-1]} is not what was written"
        if zlib.crc32(disk.read(f"{self._root}/packed-refs") or b"") != self._packed_crc:
            return _PACKED_REFS_CHANGED
        if sum(not name.endswith(".lock") for name in self._loose_files()) != len(self._loose):
            return "it has refs that the log does not know"
        for name, file in record.files.items():
            if not self._is_linked(name, file):
                return f"objects/{name} is missing, or has been replaced"
        return None

    def clean_up(self, refs: RefTable) -> CleanedUp:
        """Pack the loose refs, and remove stale files."""
        written, self._written = self._written, None
        assert written is not None
        found = CleanedUp(len(self._loose), self._clear_stale(written))
        self._write_packed(refs)
        self._written = written
        return found

    def prepare_sync(self, refs: RefTable | None) -> None:
        """After this, `finish_sync` makes it durable. The refs are needed if some are loose.

        The log is dropped on the strength of this, so what was written must still be there.
        """
        self.check()
        written, self._written = self._written, None
        if self._loose:
            assert refs is not None
            self._write_packed(refs)
        self._written = written
        self._must_sync_alternates = bool(written and written.network)

    def finish_sync(self, *, has_synced_file_system: bool = False) -> None:
        """Raise if a path has gone since `prepare_sync`. This alone may run during a write."""
        visit: Callable[[str], object] = os.stat if has_synced_file_system else disk.sync
        try:
            if self._must_sync_alternates:
                visit(f"{self._root}/{_ALTERNATES}")
        except FileNotFoundError:
            # A write may have taken the repository out of its network just now.
            if self._must_sync_alternates:
                raise
        for name in SYNCED_NAMES:
            visit(f"{self._root}/{name}")

    def sync(self, refs: RefTable | None) -> None:
        self.prepare_sync(refs)
        self.finish_sync()

    def forget_what_was_written(self) -> None:
        """Have the next write assume nothing of what is there."""
        self._written = self._packed_checksum = None

    def remove(self) -> None:
        disk.remove(self.path)

    def _create(self, record: Repository, refs: RefTable) -> bool:
        """False if there is a directory already. A new one has nothing to compare or to clear away."""
        disk.make_folder(self.path.parent)
        try:
            self.path.mkdir()
        except FileExistsError:
            return False
        for folder in layout.FOLDERS:
            (self.path / folder).mkdir()
        for name, file in record.files.items():
            disk.link(self._store.location(file), f"{self._root}/objects/{name}")
        packed = refs.packed()
        # Git takes a folder for a repository once it has a HEAD, so that comes last.
        for name, data in {"packed-refs": packed, **_small_files(record)}.items():
            if data is not None:
                disk.write(self.path / name, data)
        self._packed_checksum = refs.checksum
        self._packed_crc = zlib.crc32(packed)
        self._loose = {}
        return True

    def _prepare(self, record: Repository) -> None:
        for folder in layout.FOLDERS:
            (self.path / folder).mkdir(exist_ok=True)
        self._set("config", layout.config_of(record))

    def _clear_stale(self, record: Repository) -> int:
        """Remove locks, and any object file or loose ref that the log does not know. Return their number."""
        stale = self._stale(record)
        for name in reversed(stale):
            disk.remove(self.path / name)
        return len(stale)

    def _stale(self, record: Repository) -> list[str]:
        known = {*layout.FOLDERS, _ALTERNATES, *(f"objects/{name}" for name in record.files)}
        known |= set(map(os.fsdecode, self._loose))
        found = [name for name in _names_in(self._root) if name.endswith(".lock")]
        for name in _names_in(f"{self._root}/objects"):
            found += [
                f"objects/{name}",
                *(f"objects/{name}/{each}" for each in _names_in(f"{self._root}/objects/{name}")),
            ]
        return [name for name in [*found, *self._loose_files()] if name not in known]

    def _loose_files(self) -> list[str]:
        root = f"{self._root}/"
        return [
            f"{folder.removeprefix(root)}/{name}"
            for folder, _, names in os.walk(f"{root}refs")
            for name in names
        ]

    def _link(self, source: str, target: str) -> None:
        try:
            disk.link(source, target)
        except FileExistsError:
            if not disk.is_link(source, target):
                os.unlink(target)
                disk.link(source, target)

    def _set(self, name: str, data: bytes | None) -> None:
        if data is None:
            disk.remove(self.path / name)
        elif disk.read(self.path / name) != data:
            disk.replace(self.path / name, data)

    def _write_loose(self, changed: Mapping[bytes, Ref | None]) -> bool:
        """A deletion takes a new packed-refs, so no loose ref is ever in the way of a folder."""
        if None in changed.values() or len(self._loose) + len(changed) > _MAX_LOOSE_REFS:
            return False
        if any(name.count(b"/") > _MAX_LOOSE_DEPTH for name in changed):
            return False
        for name, ref in changed.items():
            assert ref is not None
            path, is_new = self.path / os.fsdecode(name), name not in self._loose
            self._loose[name] = line = ref.oid + b"\n"
            try:
                if is_new:
                    path.parent.mkdir(parents=True, exist_ok=True)
                    disk.replace(path, line)
                else:
                    disk.overwrite(path, line)
            except OSError:
                # Some file systems refuse names that packed-refs can hold.
                return False
        return True

    def _write_packed(self, refs: RefTable) -> None:
        if self._packed_checksum != refs.checksum:
            self._packed_checksum = None
            data = refs.packed()
            disk.replace(self.path / "packed-refs", data, durable=True)
            self._packed_checksum, self._packed_crc = refs.checksum, zlib.crc32(data)
        for loose in (self.path / "refs").iterdir():
            disk.remove(loose)
        self._loose.clear()


def _names_in(folder: disk.StrPath) -> list[str]:
    """Path.glob would take most of the time of a start."""
    try:
        return os.listdir(folder)
    except (NotADirectoryError, FileNotFoundError):
        return []


def _checksum_of(packed: bytes, known: KnownChecksums) -> bytes | None:
    """That of the refs in a packed-refs file, or None if it has anything else in it."""
    key = hashlib.sha256(packed).digest()
    if key not in known:
        refs = RefTable.parse(packed)
        known[key] = refs.checksum if packed == refs.packed() else None
    return known[key]


def _small_files(record: Repository) -> dict[str, bytes | None]:
    return {
        "config": layout.config_of(record),
        _ALTERNATES: _alternates(record),
        "HEAD": layout.head_of(record),
    }


def _alternates(record: Repository) -> bytes | None:
    """The contents of the alternates file. The path is relative, so that a data directory can be moved."""
    if record.network is None:
        return None
    return f"../../../{directory_name(record.network.pool_id, record.network.pool_epoch)}/objects\n".encode()
