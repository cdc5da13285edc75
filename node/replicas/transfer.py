"""ReplicateRepository's receiving side: manifests and files from the other members of a set."""

import asyncio
import hashlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from millpond.cluster.daemon import Background
from millpond.cluster.errors import MillpondError, ReplicaBehind
from millpond.cluster.rpc import routes
from millpond.cluster.rpc.client import Interrupted
from millpond.cluster.rpc.messages import FileRequest, Manifest, ManifestRequest, Storage
from millpond.cluster.state.entries import Stage
from millpond.cluster.state.records import File, Repository
from millpond.node.colleagues import Colleagues
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.disk import blocking, identify
from millpond.node.storage.files import FileStore

IDLE_TIMEOUT = 10.0
_MANIFEST_TIMEOUT = 60.0
_WRITE_SIZE = 1024 * 1024


class Transfers:
    def __init__(
        self, colleagues: Colleagues, store: FileStore, scratch: Scratch, background: Background
    ) -> None:
        self._colleagues, self._store, self._scratch, self._background = (
            colleagues,
            store,
            scratch,
            background,
        )
        self._arriving: dict[File, asyncio.Task[MillpondError | OSError | None]] = {}

    async def manifest(self, record: Repository) -> Manifest:
        question = ManifestRequest(self._colleagues.set_id, record.id, record.generation)
        faults = []
        for peer in self._colleagues.nearest_first():
            try:
                return await self._colleagues.call(peer, routes.MANIFEST, question, _MANIFEST_TIMEOUT)
            except MillpondError as error:
                faults.append(f"{peer.name}: {error.code}")
        raise ReplicaBehind(f"no peer can give its refs ({', '.join(faults) or 'there is none'})")

    async def ensure(self, files: Sequence[File]) -> None:
        """Get the files into the store, fetching only those that this node lacks."""
        for file in await blocking(self._store.missing, files) if files else ():
            await self._arrival_of(file)
            faults: list[str] = []
            peers = iter(self._colleagues.nearest_first())
            while await blocking(self._store.missing, [file]):
                if (peer := next(peers, None)) is None:
                    raise ReplicaBehind(f"no peer can give a file ({', '.join(faults) or 'there is none'})")
                try:
                    await self._fetch(peer, file, self._store.keep)
                except MillpondError as error:
                    faults.append(f"{peer.name}: {error.code}")

    async def stage(self, stage: Stage, files: Sequence[File], source: Storage) -> None:
        """Hold a leader's files durably. They keep arriving if the leader stops waiting for this node."""

        def hold(file: File, path: Path) -> None:
            self._store.stage(stage, {file: path})

        def hold_own_copy(file: File) -> bool:
            with suppress(FileNotFoundError):
                if (path := self._store.locate(file)) and identify(path) == file:
                    hold(file, path)
                    return True
            return False

        for file in files:
            await self._arrival_of(file)
            if not await blocking(hold_own_copy, file):
                await self._arrival_of(file)
                await self._fetch(source, file, hold)

    async def _arrival_of(self, file: File) -> None:
        while task := self._arriving.get(file):
            await asyncio.wait([task])

    async def _fetch(self, peer: Storage, file: File, take: Callable[[File, Path], None]) -> None:
        async def fetch() -> MillpondError | OSError | None:
            try:
                async with self._scratch.folder("download") as path:
                    await self._download(peer, file, path)
                    await blocking(take, file, path)
            except (MillpondError, OSError) as error:
                return error
            finally:
                del self._arriving[file]
            return None

        if file not in self._arriving:
            self._arriving[file] = self._background.spawn(fetch())
        if error := await asyncio.shield(self._arriving[file]):
            raise error

    async def _download(self, peer: Storage, file: File, path: Path) -> None:
        digest, pending = hashlib.sha256(), bytearray()

        def write(stream: BinaryIO) -> None:
            digest.update(pending)
            stream.write(pending)
            pending.clear()

        question = FileRequest(self._colleagues.set_id, file)
        clock = asyncio.get_running_loop().time
        try:
            with path.open("wb") as stream:
                async with (
                    asyncio.timeout(IDLE_TIMEOUT) as idle,
                    self._colleagues.rpc.stream(peer.url, peer.id, routes.FILE, question) as answer,
                ):
                    async for chunk in answer.content.iter_any():
                        pending += chunk
                        if len(pending) >= _WRITE_SIZE:
                            idle.reschedule(None)
                            await blocking(write, stream)
                        idle.reschedule(clock() + IDLE_TIMEOUT)
                await blocking(write, stream)
        except TimeoutError:
            raise Interrupted(f"{peer.name} stopped sending") from None
        if digest.hexdigest() != file.digest:
            raise MillpondError(f"{peer.name}'s copy of file {file.digest} is damaged")
