"""Intakes: files that a client is uploading. They are only stored here, and validation.py checks them."""

import hashlib
import secrets
import time
from collections.abc import AsyncIterator, Collection, Iterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path

import msgspec

from millpond.cluster.errors import InvalidRequest, NotFound, ReplicaBehind
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.daemon import together
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.export import RepositoryExport
from millpond.cluster.state.records import File, LfsIndex
from millpond.cluster.version import LFS_LEVEL
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.intake import lfs_check
from millpond.node.lfs import staging
from millpond.node.replicas.file_fetcher import FileFetcher, FileSource
from millpond.node.storage import disk, lfs_index
from millpond.node.storage.leases import FileLease, FileLeases
from millpond.node.storage.space import Space

_WRITE_SIZE = 1024 * 1024
_LONGEST_LISTING = 3 * 1024 * 1024
"""The packs that an export lists must fit in one entry."""
_SHORT_LISTING = 8192
"""Its files are few enough to be looked for on the event loop."""
_AT_ONCE = 8
_ROWS_AT_A_TIME = 4096


class Intakes:
    """A received file gets its final name only after its SHA-256 has been verified."""

    def __init__(self, context: SetContext, space: Space, file_fetcher: FileFetcher) -> None:
        self._context = context
        self._lfs_store = context.lfs_store
        self._scratch = context.scratch
        self._store = context.store
        self._me = context.set_peers.me
        self._space = space
        self._file_fetcher = file_fetcher
        self.leases = FileLeases(context.scratch, "intake")

    async def begin(self, request: m.BeginIntake) -> m.IntakeBegun:
        await self._space.require_evicting()

        def fill(lease: FileLease) -> tuple[str, ...]:
            sent = {disk.identify(data): data for data in request.contents}
            for file, data in sent.items():
                lease.path(file).write_bytes(data)
            others = set(request.files) - sent.keys()
            stored = [file for file in others if self._store.link_if_sound(file, lease.path(file))]
            return tuple(file.digest for file in (*sent, *stored))

        async with self.leases.begin() as lease:
            present = await blocking(fill, lease)
        return m.IntakeBegun(m.LeaseRequest(request.set_id, self._me.id, lease.id), present)

    async def offer(self, request: m.OfferFiles) -> m.PresentFiles:
        with self.leases.use(request.lease) as lease:
            present = await blocking(
                lambda: [file.digest for file in set(request.files) if self._link_stored(file, lease)]
            )
        return m.PresentFiles(tuple(present))

    def _link_stored(self, file: File, lease: FileLease) -> bool:
        """The link keeps the file for the intake, even if its last repository is deleted meanwhile."""
        target = lease.path(file)
        with suppress(FileNotFoundError, FileExistsError):
            # An LFS object is not read again: it may have gigabytes, and the scrub checks it.
            if not self._lfs_store.missing([file]):
                disk.link(self._lfs_store.path(file), target)
        return (
            target.stat().st_size == file.size if target.exists() else self._store.link_if_sound(file, target)
        )

    async def receive(self, request: m.LeasedFileRequest, chunks: AsyncIterator[bytes]) -> None:
        file = request.file
        digest = hashlib.sha256()
        pending = bytearray()
        await self._space.require_evicting(file.size)
        with self.leases.use(request.lease) as lease:
            target = lease.path(file)
            temporary = lease.folder / f"part-{secrets.token_hex(8)}"
            try:
                with temporary.open("wb") as stream:

                    def write() -> None:
                        digest.update(pending)
                        stream.write(pending)
                        pending.clear()

                    async for chunk in chunks:
                        pending += chunk
                        if len(pending) >= _WRITE_SIZE:
                            await blocking(write)
                    await blocking(write)
                    if File(digest.hexdigest(), stream.tell()) != file:
                        raise InvalidRequest(f"what was sent is not the file with the SHA-256 {file.digest}")
                temporary.replace(target)
            finally:
                await blocking(disk.remove, temporary)

    @asynccontextmanager
    async def unpacked(
        self, holder: m.Storage, intake: m.LeaseRequest, listing: File
    ) -> AsyncIterator[tuple[RepositoryExport, dict[File, Path]]]:
        """Yield the export that `listing` describes, and the paths of its files on this node."""
        if listing.size > _LONGEST_LISTING:
            raise InvalidRequest("the consignment lists too many packs; repack the repository first")
        if holder.id == self._me.id and listing.size <= _SHORT_LISTING and self.leases.is_open(intake.id):
            with self.leases.use(intake.id) as lease:
                if found := _whole_in(lease, listing):
                    yield found
                    return
        async with self._scratch.folder("install") as folder:
            await blocking(folder.mkdir)
            fetch = partial(self._fetch, holder=holder, intake=intake, into=FileLease("", folder))
            export = _export_in(await blocking((await fetch(listing)).read_bytes))
            yield export, {file: await fetch(file) for file in export.files}

    async def send_lfs(
        self,
        proposal: Proposal,
        holder: m.Storage,
        intake: m.LeaseRequest,
        indexes: Sequence[LfsIndex],
        paths: Mapping[File, Path],
        blocked: Collection[str],
    ) -> None:
        """Check LFS indexes, and get them and their objects to a majority. `paths` is from `unpacked`."""
        if not indexes:
            return
        self._context.proposer.require_level(LFS_LEVEL)
        for index in indexes:
            await blocking(lfs_check.require_sound, index, paths[index.file], blocked, time.time())
        sources = {index.file: paths[index.file] for index in indexes}
        for file, path in sources.items():
            self._lfs_store.hold(path)
            await self._store_lfs_objects(file, path, holder, intake)
        await staging.send_to_majority(self._context, proposal, sources, {})

    async def _store_lfs_objects(
        self, index: File, path: Path, holder: m.Storage, intake: m.LeaseRequest
    ) -> None:
        async def store_each(files: Iterator[File], into: FileLease) -> None:
            for file in files:
                fetched = await self._fetch(file, holder, intake, into)
                await blocking(self._lfs_store.keep_linked, {file: fetched})

        files = (row.file for row in await blocking(lfs_index.read, path, index.digest))
        async with self._scratch.folder("install") as folder:
            await blocking(folder.mkdir)
            for _ in range(0, lfs_index.count(index), _ROWS_AT_A_TIME):
                missing = iter(await blocking(self._lfs_store.missing, islice(files, _ROWS_AT_A_TIME)))
                await together(store_each(missing, FileLease("", folder)) for _ in range(_AT_ONCE))

    async def _fetch(self, file: File, holder: m.Storage, intake: m.LeaseRequest, into: FileLease) -> Path:
        """Get a file from the node that received the upload, which need not be today's leader."""
        target = into.path(file)
        if target.exists():
            return target
        if holder.id == self._me.id and (own := self.leases.locate(file)):
            with suppress(FileNotFoundError):
                await blocking(disk.link, own, target)
        if not target.exists():
            try:
                async with self._file_fetcher.obtain(
                    file, FileSource(intake.set_id, [holder]), urgent=True
                ) as path:
                    await blocking(disk.link, path, target)
            except ReplicaBehind:
                raise NotFound(
                    f"file {file.digest} was not sent, or {holder.name} has lost it; begin another intake"
                ) from None
        if target.stat().st_size != file.size:
            raise InvalidRequest(f"file {file.digest} does not have the {file.size} bytes that are listed")
        return target


def _export_in(data: bytes) -> RepositoryExport:
    try:
        export = msgspec.json.decode(data, type=RepositoryExport)
        msgspec.msgpack.encode(export)
    except (ValueError, OverflowError, RecursionError) as error:
        raise InvalidRequest(f"the consignment cannot be read: {error}") from None
    return export


def _whole_in(lease: FileLease, listing: File) -> tuple[RepositoryExport, dict[File, Path]] | None:
    """The export and its files, if the lease has them all. It keeps them for as long as it is in use."""
    with suppress(FileNotFoundError):
        if lease.path(listing).stat().st_size == listing.size:
            export = _export_in(lease.path(listing).read_bytes())
            paths = {file: lease.path(file) for file in export.files}
            if all(path.stat().st_size == file.size for file, path in paths.items()):
                return export, paths
    return None
