"""The calls that make up a move. Each can be repeated, by any router."""

import asyncio
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass

from millpond.cluster.errors import MillpondError, StorageFull, Unavailable
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.daemon import together
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state.entries import Step
from millpond.cluster.state.records import Move
from millpond.router.fleet.failover import Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.levels import raise_level_if_possible
from millpond.router.jobs.context import JobContext

_MOVE = RequestKind(
    writes=True, problem="cannot be moved", unknown="The move will be finished or undone when it can be."
)
_QUICK_ROUND = 0.4
_MOST_ROUNDS = 8
# No writer waits yet, so a long copy is not thrown away because its target restarts.
_RESTART_TIMEOUT = 20.0


async def are_parallel(fleet: Fleet, set_id: int, other_id: int) -> bool:
    """Whether the two sets have the same members, so that a move between them copies nothing."""
    return set((await fleet.health(set_id)).members) == set((await fleet.health(other_id)).members)


@dataclass(frozen=True)
class MoveClient:
    """Calls the source and the target of one move. A `step` of None only asks for the move's state."""

    fleet: Fleet
    move: Move
    subject: str
    rows: tuple[m.ListedRepository, ...] = ()

    async def at_source(self, step: Step | None, copied: frozenset[str] | None = None) -> m.MoveState:
        return await self._failover().call(
            calls.MOVE_STEP, m.StepRequest(self.move.source_set, self.move, step, copied)
        )

    async def at_target(self, step: Step | None) -> m.MoveState:
        state = await self._failover().call(
            calls.MOVE_STEP, m.StepRequest(self.move.target_set, self.move, step)
        )
        if step == "expect":
            await raise_level_if_possible(self.fleet, self.move.target_set)
        return state

    async def copy_and_freeze(self, job: JobContext) -> None:
        """Writes are stopped only once a round of copying has found next to nothing left."""
        for rounds in range(1, _MOST_ROUNDS + 1):
            began, last = time.monotonic(), rounds == _MOST_ROUNDS
            copied = await self.copy_round(job)
            await failpoint("move-copied", "router")
            if last or time.monotonic() - began < _QUICK_ROUND * rounds:
                job.stop_if_cancelled()
                if (await self.at_source("freeze", None if last else copied)).phase != "absent":
                    return

    async def copy_round(self, job: JobContext) -> frozenset[str]:
        """Bring the target up to date. Return the large files that all of its members have."""
        source, target = (
            await self.fleet.health(self.move.source_set),
            await self.fleet.health(self.move.target_set),
        )
        newcomers = [each for each in target.members if each not in source.members]
        # One that is in both sets and down is no worse off after the move than before.
        members = [each for each in target.members if each in newcomers or self.fleet.is_online(each.id)]
        only_links = set(source.members) == set(target.members) and not self.move.survivor
        request, reports = await self._request(), dict[m.Storage, m.Copied]()

        async def copy_to(storage: m.Storage) -> None:
            last_success = time.monotonic()
            while not (storage in reports and reports[storage].finished):
                job.stop_if_cancelled()
                try:
                    reports[storage] = await self.fleet.call(storage, calls.COPY, request)
                except MillpondError as error:
                    if error.status < 500 or isinstance(error, StorageFull):
                        raise
                    if only_links and not self.fleet.is_online(storage.id):
                        reports.pop(storage, None)
                        return
                    if time.monotonic() - last_success > _RESTART_TIMEOUT:
                        raise Unavailable(
                            f"{self.subject} cannot be copied to {storage.name}: {error}"
                        ) from None
                    await asyncio.sleep(0.1)
                    continue
                last_success = time.monotonic()
                arriving = [reports[each] for each in newcomers if each in reports]
                done, total = (
                    sum(each.bytes_done for each in arriving),
                    sum(each.bytes_total for each in arriving),
                )
                job.count_bytes(self.move.repository_id, done, total)

        await together(map(copy_to, members))
        file_sets = [report.large_files for report in reports.values()]
        return frozenset.intersection(*file_sets) if file_sets else frozenset()

    async def receive(self) -> None:
        """The last of the frozen network goes to a majority of the target."""

        async def attempt(leader: m.Storage) -> None:
            await self.fleet.rpc.call(leader.url, leader.id, calls.RECEIVE, await self._request(final=True))

        await self._failover().run(self.move.target_set, attempt)

    async def target_has_files(self, repositories: Sequence[m.Summary]) -> bool:
        """Whether every member has them on disk."""
        request = m.Describe(self.move.target_set, tuple(each.id for each in repositories))
        members = (await self.fleet.health(self.move.target_set)).members
        try:
            await together(self.fleet.call(each, calls.HAS_FILES, request) for each in members)
        except MillpondError:
            return False
        return True

    async def preserve(self, repositories: Sequence[m.Summary]) -> None:
        """The target was given up for lost, so the source's old copies may be the last."""
        request = m.Describe(self.move.source_set, tuple(each.id for each in repositories))
        nodes = (await self.fleet.health(self.move.source_set)).up
        await together(self.fleet.call(node.storage, calls.PRESERVE, request) for node in nodes)

    async def _request(self, *, final: bool = False) -> m.CopyRequest:
        source = await self.fleet.health(self.move.source_set)
        if self.move.survivor:
            sources = tuple(each for each in source.members if each.id == self.move.survivor)
        else:
            sources = tuple(node.storage for node in source.up)
        return m.CopyRequest(self.move.target_set, self.move, sources, secrets.token_hex(8), final, self.rows)

    def _failover(self) -> Failover:
        return Failover(self.fleet, _MOVE, self.subject)
