"""Takes a network from one storage set to another while it serves, and ends every move that has begun.

    copy ──> freeze ──> receive ──> hand off ──> adopt ──> switch ──> release
    └──── a failure aborts, and nothing has changed ────┘└──── only goes forward ────┘

How far a move has come is in the two logs, so whoever picks it up asks them.
"""

import asyncio
import time
from contextlib import suppress

import structlog

from millpond.cluster.daemon import together
from millpond.cluster.errors import MillpondError, OutcomeUnknown, Unavailable
from millpond.cluster.gates import gate
from millpond.cluster.state.records import Move
from millpond.router.catalog import moves, repositories, sets, storages
from millpond.router.catalog.database import CatalogUnavailable, CommitUnknown, Database
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs.run import Run
from millpond.router.moves.protocol import Passage

log = structlog.get_logger()

_RELEASE_PATIENCE = 10.0
_FORWARD_PATIENCE = 20.0
_RETRY = 0.1


class Mover:
    def __init__(self, database: Database, fleet: Fleet, concurrency: int) -> None:
        self._database, self._fleet = database, fleet
        self.concurrency, self._slots = concurrency, asyncio.Semaphore(concurrency)

    async def move(
        self,
        run: Run,
        repository_id: int,
        subject: str,
        members: frozenset[str],
        wanted: int = 0,
        planned_from: int | None = None,
    ) -> None:
        """`members` are storage ids, which self-repair will bring up to `wanted`.

        Raises NotFound if the repository is gone, or is not on the set that it was planned from.
        """
        while True:
            async with self._slots:
                run.stop_if_cancelled()
                with suppress(moves.AlreadyMoving):
                    async with self._database.transaction() as transaction:
                        target = await storages.set_of(transaction, members, wanted)
                        move = await moves.begin(transaction, run.job_id, repository_id, target, planned_from)
                    if move:
                        await self._drive(run, moves.Recorded(move), subject)
                    return
            run.step = f"waiting for another move of {subject}"
            await asyncio.sleep(_RETRY)

    async def resume(self, run: Run) -> None:
        """The moves that a job had under way when its router went."""
        async with self._database.connection() as connection:
            begun = await moves.of_job(connection, run.job_id)

        async def resume(recorded: moves.Recorded) -> None:
            try:
                await self._drive(run, recorded, f"repository {recorded.move.repository_id}")
            except (CatalogUnavailable, CommitUnknown):
                raise
            except MillpondError as error:
                # The job goes on to do what is left, and meets any lasting fault again.
                log.info("a move that was taken over has failed", epoch=recorded.move.epoch, cause=str(error))

        await together(map(resume, begun))

    async def settle(self, recorded: moves.Recorded) -> None:
        """A move that no job is seeing to: undo it if that can still be done, or else finish it."""
        passage = Passage(self._fleet, recorded.move, f"repository {recorded.move.repository_id}")
        if recorded.move.survivor:
            return await self._settle_salvage(passage)
        if not recorded.switched:
            if await self._call_off(passage):
                return None
            await self._adopt_and_switch(passage)
        await self._release(passage)
        return None

    async def _settle_salvage(self, passage: Passage) -> None:
        target_lives = passage.move.target_set not in self._fleet.layout.retired
        if target_lives and (adopted := (await passage.at_target("abandon")).repositories):
            async with self._database.transaction() as transaction:
                lost = await sets.revive(transaction, passage.move, adopted)
            log.warning("finished a revival whose job had ended", set=passage.move.source_set, lost=lost)
        await self._forget(passage.move)

    async def _drive(self, run: Run, recorded: moves.Recorded, subject: str) -> None:
        passage = Passage(self._fleet, recorded.move, subject)
        try:
            if not recorded.switched:
                try:
                    await self._hand_off(run, passage)
                except MillpondError:
                    if await self._call_off(passage):
                        raise
                run.step = f"switching {subject} over"
                await self._go_forward(passage)
            deadline = time.monotonic() + _RELEASE_PATIENCE
            run.step = f"waiting until every new copy of {subject} is whole"
            with suppress(Unavailable):
                while not await self._release(passage) and time.monotonic() < deadline:
                    await asyncio.sleep(_RETRY)
        except (CatalogUnavailable, CommitUnknown):
            raise
        except MillpondError:
            await self._disown(recorded.move)
            raise
        await self._disown(recorded.move)

    async def _hand_off(self, run: Run, passage: Passage) -> None:
        move = passage.move
        if (await passage.at_target(None)).phase == "adopted":
            return
        phase = (await passage.at_source(None)).phase
        if phase == "absent":
            await self._make_room_for_return(move)
            run.step = f"copying {passage.subject}"
            await passage.at_target("expect")
            await gate("move-expected", "router")
            await passage.copy_and_freeze(run)
            await gate("move-frozen", "router")
        if phase != "handed_off":
            await passage.receive()
            await gate("move-received", "router")
            await passage.at_source("hand_off")
            await gate("move-handed-off", "router")

    async def _go_forward(self, passage: Passage) -> None:
        """The source serves no more, so the supervisor goes on trying after the job has given up."""
        deadline = time.monotonic() + _FORWARD_PATIENCE
        while True:
            try:
                return await self._adopt_and_switch(passage)
            except MillpondError as error:
                lasting = error.status < 500 and not isinstance(error, moves.NotMirroredYet)
                if lasting or passage.move.target_set in self._fleet.layout.retired:
                    raise
                if time.monotonic() > deadline:
                    raise OutcomeUnknown(
                        f"the move will be finished when its target is back: {error}"
                    ) from None
            await asyncio.sleep(_RETRY)

    async def _adopt_and_switch(self, passage: Passage) -> None:
        adopted = await passage.at_target("adopt")
        await gate("move-adopted", "router")
        async with self._database.transaction() as transaction:
            await moves.switch(transaction, passage.move, adopted.repositories)
        log.info("moved", repository=passage.subject, epoch=passage.move.epoch, set=passage.move.target_set)
        await gate("move-switched", "router")

    async def _call_off(self, passage: Passage) -> bool:
        """False if it is too late."""
        move, retired = passage.move, self._fleet.layout.retired
        if move.source_set in retired:
            # Its repositories were revived elsewhere, or given up.
            await self._abandon(passage)
        elif move.target_set in retired:
            await passage.at_source("reclaim")
            await self._forget(move)
        elif (await passage.at_source("abort")).phase == "handed_off":
            return False
        else:
            await self._abandon(passage)
        return True

    async def _abandon(self, passage: Passage) -> None:
        # A target that is down keeps the move in its log, where it is found again when it is back.
        if passage.move.target_set not in self._fleet.layout.retired:
            with suppress(MillpondError):
                await passage.at_target("abandon")
        await self._forget(passage.move)

    async def _release(self, passage: Passage, *, regardless: bool = False) -> bool:
        """False if the target does not hold a full set of copies yet."""
        move = passage.move
        if move.source_set not in self._fleet.layout.retired:
            departed = await passage.at_source(None)
            async with self._database.connection() as connection:
                needed = not regardless and await moves.is_current(connection, move)
                ids = [each.id for each in departed.repositories if each.path]
                lost = len(await repositories.among(connection, ids)) < len(ids) and await sets.is_fenced(
                    connection, move.target_set
                )
            if (
                departed.phase == "handed_off"
                and needed
                and not await passage.target_holds(departed.repositories)
            ):
                return False
            if lost:
                await passage.preserve(departed.repositories)
            await passage.at_source("release")
        if move.target_set not in self._fleet.layout.retired:
            # In case a router that had been frozen opened it again.
            with suppress(MillpondError):
                await passage.at_target("abandon")
        await self._forget(move)
        return True

    async def _make_room_for_return(self, move: Move) -> None:
        """A set cannot hold two copies of one network, and its old one is out of date."""
        async with self._database.connection() as connection:
            earlier = await moves.still_holding(connection, move)
        for each in earlier:
            await self._release(
                Passage(self._fleet, each, f"repository {each.repository_id}"), regardless=True
            )

    async def _forget(self, move: Move) -> None:
        async with self._database.connection() as connection:
            await moves.forget(connection, move)

    async def _disown(self, move: Move) -> None:
        async with self._database.connection() as connection:
            await moves.disown(connection, move)
