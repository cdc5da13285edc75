"""The processes that read objects. pygit2 holds the GIL, so in the node itself it would stall the log."""

import asyncio
import os
import sys
import time
from pathlib import Path

import msgspec
import structlog

from millpond.cluster.errors import MillpondError
from millpond.node.browse.worker_tasks import WorkerRequest, WorkerResponse
from millpond.node.git.process import Process

log = structlog.get_logger()

_SPARE_FOR = 60.0
# Not the rest, which may hold the node's secrets.
_INHERITED = ("PATH", "PYTHON", "LD_", "LANG", "LC_", "SSL_CERT_")


class WorkerPool:
    """A worker is started only when none is idle, so there are never more than the peak of requests."""

    def __init__(self, git: str, memory: int) -> None:
        self._command = (sys.executable, "-P", "-m", "millpond.node.browse.worker", git)
        self._memory = memory
        self._idle: list[tuple[float, Process]] = []
        """With the time at which each became idle, the latest last."""

    async def run(self, request: WorkerRequest) -> WorkerResponse:
        """If this is cancelled, the worker is killed."""
        while self._idle:
            # It may have been killed while it waited.
            if response := await self._exchange(self._idle.pop()[1], request):
                return response
        environment = {name: value for name, value in os.environ.items() if name.startswith(_INHERITED)}
        worker = Process(self._command, Path("/"), environment)
        worker.limit_memory(self._memory)
        if response := await self._exchange(worker, request):
            return response
        raise MillpondError("the process that was reading it ended; the node's log has the details")

    async def retire_forever(self) -> None:
        """End the workers that have long been idle. One stays, so that the next read need not wait."""
        while True:
            await asyncio.sleep(_SPARE_FOR / 4)
            while len(self._idle) > 1 and self._idle[0][0] < time.monotonic() - _SPARE_FOR:
                await self._idle.pop(0)[1].close()

    async def close(self) -> None:
        while self._idle:
            await self._idle.pop()[1].close()

    async def _exchange(self, worker: Process, request: WorkerRequest) -> WorkerResponse | None:
        """None if the worker has ended."""
        sent = msgspec.msgpack.encode(request)
        received = bytearray()
        response = None
        try:
            await worker.write(len(sent).to_bytes(4) + sent)
            while len(received) < 4 + int.from_bytes(received[:4]):
                if not (chunk := await worker.read()):
                    status = await worker.wait()
                    log.warning(
                        "a worker ended", status=status, said=worker.stderr_tail.decode(errors="replace")
                    )
                    return None
                received += chunk
            response = msgspec.msgpack.decode(memoryview(received)[4:], type=WorkerResponse)
            self._idle.append((time.monotonic(), worker))
            return response
        finally:
            if response is None:
                await worker.close()
