"""Sends the small uploads that arrive together in one call, so that they share an entry and its fsync."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from weakref import WeakValueDictionary

from millpond.cluster.errors import MillpondError, error_from
from millpond.cluster.rpc import lfs
from millpond.cluster.state.records import File
from millpond.router.git.context import GitContext

_MAX_CALL_BYTES = 512 * 1024
_MAX_CALL_UPLOADS = 256
_MAX_GAP, _MAX_LINGER = 0.002, 0.01
_IDLE_TIME = 0.05

Send = Callable[[GitContext, tuple[tuple[File, bytes], ...]], Awaitable[lfs.SmallOutcomes]]


@dataclass(eq=False)
class _Upload:
    file: File
    data: bytes
    is_over: bool = False
    error: MillpondError | None = None
    wake: asyncio.Event = field(default_factory=asyncio.Event)


class _Queue:
    """The first upload's request makes the call, for itself and for those behind it."""

    def __init__(self) -> None:
        self.uploads: list[_Upload] = []
        self._expected = 0
        """How many there were when the last call ended. A client keeps a fixed number in flight."""
        self._is_full = asyncio.Event()

    def add(self, upload: _Upload) -> None:
        self.uploads.append(upload)
        if len(self.uploads) >= self._expected:
            self._is_full.set()

    async def next_group(self) -> Sequence[_Upload]:
        """It waits for the expected uploads, for as long as they keep coming."""
        self._is_full.clear()
        seen, deadline = 0, time.monotonic() + _MAX_LINGER
        while seen < len(self.uploads) < self._expected and time.monotonic() < deadline:
            seen = len(self.uploads)
            with suppress(TimeoutError):
                async with asyncio.timeout(_MAX_GAP):
                    await self._is_full.wait()
        sizes = accumulate(len(each.data) for each in self.uploads[:_MAX_CALL_UPLOADS])
        return self.uploads[: sum(size <= _MAX_CALL_BYTES for size in sizes)]

    def end_group(self) -> None:
        self._expected = len(self.uploads)
        self.uploads = [each for each in self.uploads if not each.is_over]
        # The timer's reference keeps an empty queue for the client's next uploads.
        asyncio.get_running_loop().call_later(_IDLE_TIME, lambda: self)


class SmallUploads:
    """Uploads share a call only if they have one token and one URL, so a new route is right for them all."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._queues: WeakValueDictionary[Hashable, _Queue] = WeakValueDictionary()

    async def add(self, context: GitContext, file: File, data: bytes) -> None:
        """If the request that makes a call is cancelled, the next one sends the others again."""
        key = context.caller.grant, context.requested_path, context.route.id
        queue, upload = self._queues.setdefault(key, _Queue()), _Upload(file, data)
        queue.add(upload)
        try:
            if queue.uploads[0] is not upload:
                await upload.wake.wait()
            if not upload.is_over:
                await self._send_group(context, queue)
        finally:
            if not upload.is_over:
                queue.uploads.remove(upload)
            if queue.uploads:
                queue.uploads[0].wake.set()
        if upload.error:
            raise upload.error

    async def _send_group(self, context: GitContext, queue: _Queue) -> None:
        group = await queue.next_group()
        errors: list[MillpondError | None]
        try:
            outcomes = await self._send(context, tuple((each.file, each.data) for each in group))
            errors = [error_from(each) if each else None for each in outcomes.refusals]
        except MillpondError as error:
            errors = [error] * len(group)
        for upload, outcome in zip(group, errors, strict=True):
            upload.is_over, upload.error = True, outcome
            upload.wake.set()
        queue.end_group()
