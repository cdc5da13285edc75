"""Files on their way in from a client. They are only stored here; nothing trusts them yet."""

import hashlib
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path

import msgspec

from millpond.cluster.errors import InvalidRequest, NotFound, ReplicaBehind
from millpond.cluster.rpc import messages as m
from millpond.cluster.state.contents import Consignment
from millpond.cluster.state.records import File
from millpond.cluster.threads import blocking
from millpond.node.backup.holds import Hold, Holds
from millpond.node.replicas.downloads import Downloads, Source
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.files import FileStore
from millpond.node.storage.space import Space

_WRITE_SIZE = 1024 * 1024
_LONGEST_LISTING = 3 * 1024 * 1024
"""Its packs must fit in an entry."""


class Intakes:
    def __init__(
        self, me: m.Storage, store: FileStore, space: Space, downloads: Downloads, scratch: Scratch
    ) -> None:
        self._me, self._store, self._space, self._downloads = me, store, space, downloads
        self._scratch, self.holds = scratch, Holds(scratch, "intake")

    async def begin(self, request: m.BeginIntake) -> m.IntakeBegun:
        self._space.require()
        async with self.holds.begin() as hold:
            present = [
                file.digest
                for file in set(request.files)
                if await blocking(self._store.lend, file, hold.path(file))
            ]
        return m.IntakeBegun(m.Held(request.set_id, self._me.id, hold.id), tuple(present))

    async def receive(self, request: m.HeldFile, chunks: AsyncIterator[bytes]) -> None:
        file, digest, pending = request.file, hashlib.sha256(), bytearray()
        self._space.require(file.size)
        with self.holds.use(request.hold) as hold:
            target, draft = hold.path(file), hold.folder / f"part-{secrets.token_hex(8)}"
            try:
                with draft.open("wb") as stream:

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
                draft.replace(target)
            finally:
                await blocking(disk.remove, draft)

    @asynccontextmanager
    async def unpacked(
        self, holder: m.Storage, intake: m.Held, listing: File
    ) -> AsyncIterator[tuple[Consignment, dict[File, Path]]]:
        """A consignment, and where its files are on this node."""
        if listing.size > _LONGEST_LISTING:
            raise InvalidRequest("the consignment lists too many packs; repack the repository first")
        async with self._scratch.folder("install") as folder:
            await blocking(folder.mkdir)
            fetch = partial(self._fetch, holder=holder, intake=intake, into=Hold("", folder))
            data = await blocking((await fetch(listing)).read_bytes)
            try:
                consignment = msgspec.json.decode(data, type=Consignment)
                msgspec.msgpack.encode(consignment)
            except (ValueError, OverflowError, RecursionError) as error:
                raise InvalidRequest(f"the consignment cannot be read: {error}") from None
            yield consignment, {file: await fetch(file) for file in consignment.files}

    async def _fetch(self, file: File, holder: m.Storage, intake: m.Held, into: Hold) -> Path:
        """From whichever node took it in, since the lead may have passed on by now."""
        target = into.path(file)
        if target.exists():
            return target
        if holder.id == self._me.id and (own := self.holds.locate(file)):
            with suppress(FileNotFoundError):
                await blocking(disk.link, own, target)
        if not target.exists():
            try:
                async with self._downloads.obtain(file, Source(intake.set_id, [holder]), urgent=True) as path:
                    await blocking(disk.link, path, target)
            except ReplicaBehind:
                raise NotFound(
                    f"file {file.digest} was not sent, or {holder.name} has lost it; begin another intake"
                ) from None
        if target.stat().st_size != file.size:
            raise InvalidRequest(f"file {file.digest} does not have the {file.size} bytes that are listed")
        return target
