"""Takes a network from one storage set to another while it serves, and ends every move that has begun.

    copy ──> freeze ──> receive ──> hand off ──> adopt ──> switch ──> release
    └──── a failure aborts, and nothing has changed ────┘└──── only goes forward ────┘

How far a move has come is in the two logs, so whoever picks it up asks them.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress

import structlog

from millpond.cluster.errors import MillpondError, OutcomeUnknown, Unavailable
from millpond.cluster.runtime.daemon import together
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state.records import Move
from millpond.router.catalog import decommission, intents, moves, repositories
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown, Connection, Database
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs.context import JobContext
from millpond.router.moves.move_client import MoveClient, are_parallel

log = structlog.get_logger()

_RELEASE_TIMEOUT = 10.0
_URGENT_RELEASE_TIMEOUT = 1.0
_FORWARD_TIMEOUT = 20.0
_RETRY = 0.1


class Mover:
    """Runs at most `concurrency` new moves at a time, apart from urgent ones.

    Each is in the catalog before its first step.
    """

    def __init__(self, database: Database, fleet: Fleet, concurrency: int) -> None:
        self._database, self._fleet = database, fleet
        self.concurrency, self._slots = concurrency, asyncio.Semaphore(concurrency)

    async def move(
        self,
        job: JobContext,
        repository_id: int,
        subject: str,
        find_target: Callable[[Connection], Awaitable[int]],
        planned_from: int | None = None,
        *,
        is_urgent: bool = False,
    ) -> None:
        """`find_target` gives the target set, and keeps it from being retired during the transaction.

        An urgent move waits for no slot, and soon leaves its release to the supervisor.

        Raises NotFound if the repository is gone, or is not on the set that it was planned from.
        """
        while True:
            async with nullcontext() if is_urgent else self._slots:
                job.stop_if_cancelled()
                with suppress(moves.AlreadyMoving):
                    async with self._database.transaction() as transaction:
                        target = await find_target(transaction)
                        move = await moves.begin(transaction, job.job_id, repository_id, target, planned_from)
                    if move:
                        await self._drive(job, moves.Recorded(move), subject, is_urgent=is_urgent)
                    return
            job.step = f"waiting for another move of {subject}"
            await asyncio.sleep(_RETRY)

    async def move_to_set(self, job: JobContext, row: CatalogRow, set_id: int) -> None:
        """Does nothing if that set has been retired. A request waits for a move to a parallel set."""

        async def find_target(transaction: Connection) -> int:
            await intents.require_live(transaction, set_id)
            return set_id

        is_urgent = await are_parallel(self._fleet, row.set_id, set_id)
        with suppress(intents.SetRetired):
            await self.move(job, row.id, row.path, find_target, is_urgent=is_urgent)

    async def resume(self, job: JobContext) -> None:
        """The moves that a job had under way when its router stopped."""
        async with self._database.connection() as connection:
            begun = await moves.of_job(connection, job.job_id)

        async def resume(recorded: moves.Recorded) -> None:
            try:
                await self._drive(job, recorded, f"repository {recorded.move.repository_id}")
            except (CatalogUnavailable, CommitUnknown):
                raise
            except MillpondError as error:
                # The job goes on to do what is left, and meets any lasting fault again.
                log.info("a move that was taken over has failed", epoch=recorded.move.epoch, cause=str(error))

        await together(map(resume, begun))

    async def settle(self, recorded: moves.Recorded) -> None:
        """For a move that no job owns: undo it if that can still be done, or else finish it."""
        move_client = MoveClient(self._fleet, recorded.move, f"repository {recorded.move.repository_id}")
        if recorded.move.survivor:
            return await self._settle_revival(move_client)
        if not recorded.switched:
            if await self._abort(move_client):
                return None
            await self._adopt_and_switch(move_client)
        await self._release(move_client)
        return None

    async def _settle_revival(self, move_client: MoveClient) -> None:
        target_lives = move_client.move.target_set not in self._fleet.topology.retired
        if target_lives and (adopted := (await move_client.at_target("abandon")).repositories):
            async with self._database.transaction() as transaction:
                lost = await decommission.revive(transaction, move_client.move, adopted)
            log.warning("finished a revival whose job had ended", set=move_client.move.source_set, lost=lost)
        await self._forget(move_client.move)

    async def _drive(
        self, job: JobContext, recorded: moves.Recorded, subject: str, *, is_urgent: bool = False
    ) -> None:
        move_client = MoveClient(self._fleet, recorded.move, subject)
        try:
            if not recorded.switched:
                try:
                    await self._hand_off(job, move_client)
                except MillpondError:
                    if await self._abort(move_client):
                        raise
                job.step = f"switching {subject} over"
                await self._go_forward(move_client)
            deadline = time.monotonic() + _RELEASE_TIMEOUT
            job.step = f"waiting until every new copy of {subject} is whole"
            with suppress(Unavailable, TimeoutError):
                async with asyncio.timeout(_URGENT_RELEASE_TIMEOUT if is_urgent else None):
                    while not await self._release(move_client) and time.monotonic() < deadline:
                        await asyncio.sleep(_RETRY)
        except (CatalogUnavailable, CommitUnknown):
            raise
        except MillpondError:
            await self._disown(recorded.move)
            raise
        await self._disown(recorded.move)

    async def _hand_off(self, job: JobContext, move_client: MoveClient) -> None:
        move = move_client.move
        if (await move_client.at_target(None)).phase == "adopted":
            return
        phase = (await move_client.at_source(None)).phase
        if phase == "absent":
            await self._release_earlier_copies(move)
            job.step = f"copying {move_client.subject}"
            await move_client.at_target("expect")
            await failpoint("move-expected", "router")
            await move_client.copy_and_freeze(job)
            await failpoint("move-frozen", "router")
        if phase != "handed_off":
            await move_client.receive()
            await failpoint("move-received", "router")
            await move_client.at_source("hand_off")
            await failpoint("move-handed-off", "router")

    async def _go_forward(self, move_client: MoveClient) -> None:
        """The source serves no more, so the supervisor goes on trying after the job has given up."""
        deadline = time.monotonic() + _FORWARD_TIMEOUT
        while True:
            try:
                return await self._adopt_and_switch(move_client)
            except MillpondError as error:
                lasting = error.status < 500 and not isinstance(error, moves.NotProjectedYet)
                if lasting or move_client.move.target_set in self._fleet.topology.retired:
                    raise
                if time.monotonic() > deadline:
                    raise OutcomeUnknown(
                        f"the move will be finished when its target is back: {error}"
                    ) from None
            await asyncio.sleep(_RETRY)

    async def _adopt_and_switch(self, move_client: MoveClient) -> None:
        adopted = await move_client.at_target("adopt")
        await failpoint("move-adopted", "router")
        async with self._database.transaction() as transaction:
            await moves.switch(transaction, move_client.move, adopted.repositories)
        log.info(
            "moved",
            repository=move_client.subject,
            epoch=move_client.move.epoch,
            set=move_client.move.target_set,
        )
        await failpoint("move-switched", "router")

    async def _abort(self, move_client: MoveClient) -> bool:
        """False if the source has handed the network off, after which the move can only go forward."""
        move, retired = move_client.move, self._fleet.topology.retired
        if move.source_set in retired:
            # Its repositories were revived elsewhere, or given up.
            await self._abandon(move_client)
        elif move.target_set in retired:
            await move_client.at_source("reclaim")
            await self._forget(move)
        elif (await move_client.at_source("abort")).phase == "handed_off":
            return False
        else:
            await self._abandon(move_client)
        return True

    async def _abandon(self, move_client: MoveClient) -> None:
        # A target that is down keeps the move in its log, where it is found again when it is back.
        if move_client.move.target_set not in self._fleet.topology.retired:
            with suppress(MillpondError):
                await move_client.at_target("abandon")
        await self._forget(move_client.move)

    async def _release(self, move_client: MoveClient, *, regardless: bool = False) -> bool:
        """False if the target does not hold a full set of copies yet."""
        move = move_client.move
        if move.source_set not in self._fleet.topology.retired:
            departed = await move_client.at_source(None)
            async with self._database.connection() as connection:
                needed = not regardless and await moves.is_current(connection, move)
                ids = [each.id for each in departed.repositories if each.path]
                lost = len(await repositories.among(connection, ids)) < len(
                    ids
                ) and await decommission.is_fenced(connection, move.target_set)
            if (
                departed.phase == "handed_off"
                and needed
                and not await move_client.target_has_files(departed.repositories)
            ):
                return False
            if lost:
                await move_client.preserve(departed.repositories)
            await move_client.at_source("release")
        if move.target_set not in self._fleet.topology.retired:
            # In case a router that had been frozen opened it again.
            with suppress(MillpondError):
                await move_client.at_target("abandon")
        await self._forget(move)
        return True

    async def _release_earlier_copies(self, move: Move) -> None:
        """A set cannot hold two copies of one network, and its old one is out of date."""
        async with self._database.connection() as connection:
            earlier = await moves.still_holding(connection, move)
        for each in earlier:
            await self._release(
                MoveClient(self._fleet, each, f"repository {each.repository_id}"), regardless=True
            )

    async def _forget(self, move: Move) -> None:
        async with self._database.connection() as connection:
            await moves.forget(connection, move)

    async def _disown(self, move: Move) -> None:
        async with self._database.connection() as connection:
            await moves.disown(connection, move)
