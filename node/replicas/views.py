"""Scratch repositories for git to run in.

Git never runs in a replica. It gets a view: hard links to the packs that were live at one generation. So it
cannot see a replaced pack, and no repack or deletion can take a file from under it.
"""

import threading
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.errors import ReplicaBehind
from millpond.cluster.git.refnames import TAGS
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, Repository
from millpond.node.git import layout
from millpond.node.git.refs import RefTable
from millpond.node.replicas.applier import Applier, Version
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.files import FileStore

_KEPT_FOR = 10.0


def _all_files(version: Version) -> dict[str, File]:
    return {**version.record.object_files, **(version.pool.object_files if version.pool else {})}


class _Missing(ReplicaBehind):
    def __init__(self, file: File) -> None:
        super().__init__("a pack has just been replaced, or is missing on this node")
        self.file = file


def _link_all(store: FileStore, files: Mapping[str, File], objects: Path) -> None:
    for name, file in files.items():
        try:
            disk.link(store.path(file), objects / name)
        except FileNotFoundError:
            raise _Missing(file) from None


class _SharedView:
    """Serves one repository until a pack is replaced. Until then it only grows, which git tolerates."""

    def __init__(self, path: Path, record: Repository) -> None:
        self.path = path
        self.configured_at = record.configured_at
        self.files: dict[str, File] = {}
        """All that has been asked for. The links may be on their way."""
        self.users = 0
        self.last_used = 0.0
        self._linked: set[str] | None = None
        self._tags = (0, 0)
        self._lock = threading.Lock()

    def is_ready(self, version: Version, files: Mapping[str, File], tags: bool) -> bool:
        has_files = self._linked is not None and len(self._linked) == len(files)
        return has_files and (not tags or self._tags[1] == version.refs.tags_checksum)

    def prepare(self, store: FileStore, version: Version, files: Mapping[str, File], tags: bool) -> None:
        with self._lock:
            if self._linked is None:
                layout.make_scratch_repository(self.path, version.record.object_format)
                self._linked = set()
            for name in [name for name in files if name not in self._linked]:
                _link_all(store, {name: files[name]}, self.path / "objects")
                self._linked.add(name)
            generation, checksum = self._tags
            if tags and generation < version.record.generation and checksum != version.refs.tags_checksum:
                disk.replace(self.path / "packed-refs", version.refs.packed(TAGS))
                self._tags = (version.record.generation, version.refs.tags_checksum)


class Views:
    """A view is deleted only when nobody is using it.

    `_latest` has the view that each repository's next reader may share. `_all` also has the older ones.
    """

    def __init__(self, store: FileStore, scratch: Scratch, applier: Applier) -> None:
        self._store = store
        self._scratch = scratch
        self._applier = applier
        self._latest: dict[int, _SharedView] = {}
        self._all: set[_SharedView] = set()

    @asynccontextmanager
    async def shared(self, version: Version, *, tags: bool = False) -> AsyncIterator[Path]:
        """The objects of a repository and its pool, for reading. Of the refs, at most the tags."""
        if version.incoming:
            async with self.writable(version) as path:
                yield path
            return
        record, files = version.record, _all_files(version)
        view = self._latest.get(record.id)
        if (
            view is None
            or view.configured_at != record.configured_at
            or not view.files.items() <= files.items()
        ):
            view = self._latest[record.id] = _SharedView(self._scratch.name("view"), record)
            self._all.add(view)
        view.files = files
        view.users += 1
        try:
            if not view.is_ready(version, files, tags):
                await self._build(version, lambda: view.prepare(self._store, version, files, tags))
            yield view.path
        finally:
            view.users -= 1
            view.last_used = time.monotonic()

    @asynccontextmanager
    async def writable(self, version: Version) -> AsyncIterator[Path]:
        """A whole repository, to write in, or for a command in which git itself looks up refs.

        It has HEAD and all the refs, and borrows from the pool like a member.
        """

        def make(path: Path) -> None:
            layout.make_scratch_repository(path, version.record.object_format)
            _link_all(self._store, version.record.object_files, path / "objects")
            if version.pool:
                for folder in ("pool/pack", "pool/info"):
                    (path / folder).mkdir(parents=True)
                _link_all(self._store, version.pool.object_files, path / "pool")
                (path / "objects/info/alternates").write_text("../pool\n")
            for each in version.incoming:
                each.link_into(path / "objects/pack")
            (path / "packed-refs").write_bytes(version.refs.packed())
            (path / "HEAD").write_bytes(layout.head_of(version.record))

        async with self._scratch.folder("work") as path:
            await self._build(version, lambda: make(path))
            yield path

    def combined(self, version: Version, other: Version) -> AbstractAsyncContextManager[Path]:
        """A writable view with the objects of two repositories with the same pool or none, and no refs."""
        record = replace(version.record, packs=version.record.packs + other.record.packs).normalized()
        pool = max(filter(None, (version.pool, other.pool)), key=lambda each: each.generation, default=None)
        return self.writable(Version(record, RefTable(), pool, (*version.incoming, *other.incoming)))

    async def _build(self, version: Version, work: Callable[[], None]) -> None:
        try:
            await blocking(work)
        except (OSError, _Missing) as error:
            self._latest.pop(version.record.id, None)
            if isinstance(error, _Missing):
                for record in filter(None, (version.record, version.pool)):
                    self._applier.report_missing(record.id, error.file)
            raise

    def start_afresh(self) -> None:
        """No later request gets a view that may link to a damaged file."""
        self._latest.clear()

    async def drop_idle(self) -> None:
        """Delete unused views, whose links would keep replaced packs on the disk."""
        recently = time.monotonic() - _KEPT_FOR
        self._latest = {
            n: view for n, view in self._latest.items() if view.users or view.last_used > recently
        }
        idle = {view for view in self._all - set(self._latest.values()) if not view.users}
        self._all -= idle
        for view in idle:
            with suppress(OSError):
                await blocking(disk.remove, view.path)
