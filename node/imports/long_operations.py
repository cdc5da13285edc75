"""Long operations: work on a node that a router polls. An operation stops when nobody polls it."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from millpond.cluster.errors import MillpondError, StorageFull, Unavailable, is_out_of_space
from millpond.cluster.rpc.imports import LongOperation, OperationProgress, Outcome
from millpond.cluster.runtime.daemon import Background

_REPORT_EVERY = 0.25
_ABANDONED_AFTER = 15.0


@dataclass
class ProgressMeter:
    """The work updates it, and each poll reports it."""

    step: str = ""
    bytes_done: int = 0
    items_done: int = 0
    items_total: int = 0


@dataclass
class _Operation:
    meter: ProgressMeter
    task: asyncio.Task[Outcome | MillpondError]
    polled_at: float = field(default_factory=time.monotonic)


class LongOperations:
    """Each operation id has at most one task. A successful outcome is kept for as long as it is polled."""

    def __init__(self, background: Background) -> None:
        self._background = background
        self._operations: dict[str, _Operation] = {}

    async def follow(
        self, request: LongOperation, work: Callable[[ProgressMeter], Awaitable[Outcome]]
    ) -> OperationProgress:
        """Start the work unless it has been started, wait briefly, and report its progress."""
        if request.operation_id not in self._operations:
            meter = ProgressMeter()
            self._operations[request.operation_id] = _Operation(
                meter, self._background.spawn(_outcome_or_error(work, meter))
            )
        operation = self._operations[request.operation_id]
        operation.polled_at = time.monotonic()
        if request.stop:
            operation.task.cancel()
        await asyncio.wait([operation.task], timeout=_REPORT_EVERY)
        outcome = None
        if operation.task.done() and not (request.stop and operation.task.cancelled()):
            outcome = (
                Unavailable("the work was broken off")
                if operation.task.cancelled()
                else operation.task.result()
            )
        if isinstance(outcome, MillpondError):
            # If the router asks again, that is another try.
            self._operations.pop(request.operation_id, None)
            raise outcome
        meter = operation.meter
        return OperationProgress(meter.step, meter.bytes_done, meter.items_done, meter.items_total, outcome)

    def drop_abandoned(self) -> None:
        for name, operation in list(self._operations.items()):
            if time.monotonic() - operation.polled_at > _ABANDONED_AFTER:
                self._operations.pop(name).task.cancel()


async def _outcome_or_error(
    work: Callable[[ProgressMeter], Awaitable[Outcome]], meter: ProgressMeter
) -> Outcome | MillpondError:
    try:
        return await work(meter)
    except MillpondError as error:
        return error
    except OSError as error:
        return (StorageFull if is_out_of_space(error) else MillpondError)(
            f"the disk failed: {error.strerror}"
        )
