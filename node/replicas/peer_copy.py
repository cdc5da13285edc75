"""Copies refs and files from other nodes into one set's file store, for repairs, moves and large pushes."""

import asyncio
from collections.abc import Callable, Sequence

from millpond.cluster.errors import MillpondError, ReplicaBehind
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import ManifestRequest, ReplicaManifest, Storage
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.entries import Stage
from millpond.cluster.state.records import File, Repository
from millpond.node.git.refs import RefTable
from millpond.node.replicas.file_fetcher import FileFetcher, FileSource
from millpond.node.set_peers import SetPeers
from millpond.node.storage.files import FileStore

_MANIFEST_TIMEOUT = 60.0


class PeerCopier:
    """Refs are checked against their checksum, and files against their digest, before they are used."""

    def __init__(
        self, set_peers: SetPeers, store: FileStore, file_fetcher: FileFetcher, background: Background
    ) -> None:
        self._set_peers = set_peers
        self._store = store
        self._file_fetcher = file_fetcher
        self._background = background

    async def refs(self, record: Repository, source: FileSource | None = None) -> tuple[Repository, RefTable]:
        """A peer's record and refs, at this record's generation or a later one."""
        source = source or self._peers()
        request, faults = ManifestRequest(source.set_id, record.id, record.generation), []
        for peer in source.storages:
            try:
                manifest: ReplicaManifest = await self._set_peers.rpc.call(
                    peer.url, peer.id, calls.MANIFEST, request, _MANIFEST_TIMEOUT
                )
            except MillpondError as error:
                faults.append(f"{peer.name}: {error.code}")
                continue
            refs = await blocking(RefTable.parse, manifest.packed_refs)
            if refs.checksum == manifest.record.checksum:
                return manifest.record, refs
            faults.append(f"{peer.name}: wrong checksum")
        raise ReplicaBehind(
            f"no peer can give the refs of {record.label} ({', '.join(faults) or 'there is none'})"
        )

    async def ensure(self, files: Sequence[File]) -> None:
        """Get the files into the store, fetching only those that this node lacks."""
        for file in await blocking(self._store.missing, files) if files else ():
            # It may be on its way already, for a push whose entry has overtaken it.
            async with self._file_fetcher.lock(file):
                pass
            if await blocking(self._store.missing, [file]):
                async with self._file_fetcher.obtain(file, self._peers()) as path:
                    await blocking(self._store.keep, file, path)

    async def stage_file(
        self,
        stage: Stage,
        file: File,
        source: FileSource,
        *,
        urgent: bool,
        progress: Callable[[int], None] = lambda _: None,
    ) -> None:
        """Fetch a file, and keep it durably until the stage is over."""
        if self._store.is_staged(stage, file):
            return progress(file.size)
        async with self._file_fetcher.obtain(file, source, urgent=urgent, progress=progress) as path:
            return await blocking(self._store.stage, stage, {file: path})

    async def stage(self, stage: Stage, files: Sequence[File], leader: Storage) -> None:
        """Stage a leader's files. They keep arriving if the leader stops waiting for this node."""

        async def stage_all() -> MillpondError | OSError | None:
            try:
                for file in files:
                    await self.stage_file(
                        stage, file, FileSource(self._set_peers.set_id, [leader]), urgent=True
                    )
            except (MillpondError, OSError) as error:
                return error
            return None

        if error := await asyncio.shield(self._background.spawn(stage_all())):
            raise error

    def _peers(self) -> FileSource:
        return FileSource(self._set_peers.set_id, self._set_peers.nearest_first())
