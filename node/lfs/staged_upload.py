"""Gets a large upload to a majority. The leader passes its bytes on to the peers while they still arrive.

So the wait after the last byte does not grow with the object, and the client does not give up.

The stage is opened only after the last byte, because no later stage can end before it, and a client may take
hours. So a peer gets the stage after the object, at the end of the same body.
"""

import asyncio
import os
import struct
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path

from millpond.cluster.errors import InvalidRequest, MillpondError, Unavailable
from millpond.cluster.rpc import lfs
from millpond.cluster.rpc.client import Interrupted
from millpond.cluster.rpc.messages import Storage
from millpond.cluster.runtime.daemon import together
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.entries import Stage
from millpond.cluster.state.records import File
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.lfs import receiving
from millpond.node.replicas.file_fetcher import IDLE_TIMEOUT

_READ_SIZE = 1024 * 1024
_MAX_LEAD = 64 * 1024 * 1024
"""The leader takes no more from the client while a majority is this many bytes behind."""
_SYNC_TIMEOUT = 60.0
_STAGE = struct.Struct(">QQ")


class StagedUpload:
    """One upload on the leader. A peer that is not needed for the majority finishes in the background."""

    def __init__(self, context: SetContext, proposal: Proposal, file: File) -> None:
        self._context = context
        self._proposal = proposal
        self._file = file
        self._written = 0
        self._stage = Stage(0, 0)
        """Open once `_written` is the whole object."""
        self._sent: dict[str, int] = {}
        self._progress = asyncio.Event()
        self._sending: set[asyncio.Task[MillpondError | None]] = set()

    async def run(self, body: AsyncIterator[bytes]) -> None:
        context = self._context
        async with context.scratch.folder("upload") as path:
            path.touch(0o600)
            enough = partial(context.proposer.is_on_majority, self._proposal)
            try:
                await together(
                    [
                        self._receive(body, path),
                        context.set_peers.try_until_enough(
                            partial(self._send, path), enough, evicts_for=self._file.size
                        ),
                    ]
                )
            except BaseException:
                for task in self._sending:
                    task.cancel()
                raise
        await failpoint("lfs-staged", context.node)

    async def _receive(self, body: AsyncIterator[bytes], path: Path) -> None:
        context = self._context
        await receiving.into_file(
            self._file, context.space_check.while_there_is_room(body), path, self._note_written
        )
        await _keep(context, self._stage, self._file, path)

    async def _note_written(self, size: int) -> None:
        if size == self._file.size:
            self._stage = self._context.proposer.open_stage(self._proposal)
        self._written = size
        self._notify()
        needed = self._context.set_peers.majority - 1
        while size < self._file.size and sum(size - n <= _MAX_LEAD for n in self._sent.values()) < needed:
            await self._progress.wait()

    def _notify(self) -> None:
        self._progress.set()
        self._progress = asyncio.Event()

    async def _send(self, path: Path, peer: Storage) -> None:
        # Opened now, since the path goes as soon as a majority has the object.
        stream = path.open("rb", buffering=0)
        task = self._context.background.spawn(self._stream_to(peer, stream.fileno()))
        task.add_done_callback(lambda _: stream.close())
        task.add_done_callback(self._sending.discard)
        self._sending.add(task)
        await asyncio.wait([task])
        if error := Unavailable("the storage set has stopped") if task.cancelled() else task.result():
            raise error

    async def _stream_to(self, peer: Storage, descriptor: int) -> MillpondError | None:
        peers, clock = self._context.set_peers, asyncio.get_running_loop().time
        request = lfs.StageUpload(peers.set_id, self._file)
        is_over = False

        def allow(seconds: float | None) -> None:
            # The HTTP client reads the body in a task of its own, which may outlast the call.
            if not is_over and not idle.expired():
                idle.reschedule(seconds and clock() + seconds)

        async def chunks() -> AsyncIterator[bytes]:
            self._sent[peer.id] = at = 0
            self._notify()
            while at < self._file.size and not is_over:
                allow(None)
                while at >= self._written:
                    await self._progress.wait()
                chunk = await blocking(os.pread, descriptor, min(_READ_SIZE, self._written - at), at)
                allow(IDLE_TIMEOUT)
                yield chunk
                self._sent[peer.id] = at = at + len(chunk)
                self._notify()
            if not is_over:
                allow(_SYNC_TIMEOUT)
                yield _STAGE.pack(*self._stage)

        try:
            async with (
                asyncio.timeout(IDLE_TIMEOUT) as idle,
                peers.rpc.stream(peer.url, peer.id, lfs.STAGE_UPLOAD, request, chunks()),
            ):
                return None
        except (MillpondError, TimeoutError) as error:
            self._sent.pop(peer.id, None)
            return error if isinstance(error, MillpondError) else Interrupted(f"{peer.name} stopped reading")
        finally:
            is_over = True


async def stage_for_leader(context: SetContext, request: lfs.StageUpload, body: AsyncIterator[bytes]) -> None:
    if context.group.failure:
        raise Unavailable(context.group.failure)
    file, space, after = request.object, context.space_check.space, bytearray()

    async def the_object() -> AsyncIterator[bytes]:
        left = file.size
        async for chunk in body:
            if len(chunk) > left:
                after.extend(chunk[left : left + _STAGE.size + 1 - len(after)])
                chunk = chunk[:left]
            left -= len(chunk)
            yield chunk

    async def require_room(size: int) -> None:
        if size < file.size:
            space.require()

    space.require(file.size)
    with context.lfs_copier.arriving(file):
        async with context.scratch.folder("upload") as path:
            path.touch(0o600)
            await receiving.into_file(file, the_object(), path, require_room)
            if len(after) != _STAGE.size:
                raise InvalidRequest("an upload must be followed by its stage")
            await _keep(context, Stage(*_STAGE.unpack(after)), file, path)


async def _keep(context: SetContext, stage: Stage, file: File, path: Path) -> None:
    await blocking(context.lfs_store.stage, stage, {file: path})
    context.applier.release_staged_files()
