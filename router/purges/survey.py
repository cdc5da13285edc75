"""Finds all the repositories that a purge concerns, and asks their sets what reaches the objects."""

import asyncio
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from millpond.cluster.api.purges import Holder, NotReached, StillReachable
from millpond.cluster.errors import MillpondError, Unavailable
from millpond.cluster.rpc import purges
from millpond.cluster.runtime.daemon import together
from millpond.cluster.state import trash
from millpond.cluster.state.records import union
from millpond.cluster.version import FAMILY_LEVEL
from millpond.router.catalog import repositories
from millpond.router.catalog.database import Database
from millpond.router.fleet import levels
from millpond.router.fleet.failover import READ, Failover, RequestKind
from millpond.router.fleet.fleet import Fleet

ON_LEADER = RequestKind(writes=True, problem="cannot be purged", unknown="It is safe to repeat.")

_TRIES = 50
_RETRY = 0.2
_NAMED = 5


@dataclass(frozen=True)
class Survey:
    """Everything that networks and families connect to some repositories."""

    records: Sequence[purges.Relative]
    requests: Sequence[purges.ObjectsRequest]
    """One for each set that has any of them and has yet to purge the objects."""
    holders: list[Holder]
    trashed_holders: dict[int, str]
    """The former paths, by id, of those in the trash whose refs reach the objects."""
    objects: tuple[str, ...]
    unknown: list[str]
    not_reached: list[NotReached]
    """The sets that could not say whether they have relatives."""

    @property
    def repository_ids(self) -> set[int]:
        return {each.id for each in self.records if each.path}

    @property
    def live_ids(self) -> set[int]:
        return {each.id for each in self.records if trash.is_live(each.path)}


@dataclass(frozen=True)
class Surveyor:
    database: Database
    fleet: Fleet

    async def first_survey(self, repository_id: int, objects: tuple[str, ...], subject: str) -> Survey:
        """Its `objects` also has the LFS objects and the pointers that go with these."""
        while True:
            survey = await self.survey([repository_id], objects, subject, is_first=True)
            if survey.objects == objects:
                return survey
            objects = survey.objects

    async def survey(
        self,
        repository_ids: Collection[int],
        objects: tuple[str, ...],
        subject: str,
        *,
        is_first: bool = False,
    ) -> Survey:
        by_set, silent = await self._relatives(repository_ids, subject)
        requests, holders, known = [], list[Holder](), set[str]()
        implied, object_format = set[str](), None
        for set_id, records in by_set.items():
            families = {each.family for each in records if each.family}
            request = purges.ObjectsRequest(
                set_id, tuple(each.id for each in records), tuple(families), objects, is_first
            )
            found = await Failover(self.fleet, ON_LEADER, subject).call(purges.SURVEY, request)
            requests += [] if found.is_purged else [request]
            holders += (Holder(each.id, each.path, list(each.refs), each.ref_count) for each in found.holders)
            known |= found.known
            implied |= found.implied
            object_format = found.object_format or object_format
        unknown = [oid for oid in objects if oid not in known]
        if is_first and object_format:
            purges.require_format(unknown, object_format)
        remedy = "it may have forks of the same family; purge again when it is back"
        relatives = [each for records in by_set.values() for each in records]
        trashed = {each.id: each.path for each in relatives if each.path and trash.is_trashed(each.path)}
        return Survey(
            records=relatives,
            requests=requests,
            holders=sorted((each for each in holders if each.id not in trashed), key=lambda each: each.id),
            trashed_holders={
                each.id: trash.known_as(trashed[each.id]) for each in holders if each.id in trashed
            },
            objects=union(objects, implied),
            unknown=unknown,
            not_reached=[NotReached("storage_set", f"storage set {n}", remedy) for n in sorted(silent)],
        )

    async def _relatives(
        self, repository_ids: Collection[int], subject: str
    ) -> tuple[dict[int, Sequence[purges.Relative]], set[int]]:
        """By set, and the sets that did not respond. During a move, a repository is briefly in no set."""
        for _ in range(_TRIES):
            async with self.database.connection() as connection:
                rows = await repositories.among(connection, list(repository_ids))
            named = defaultdict(list)
            for row in rows:
                named[row.set_id].append(row.id)
            for set_id in named:
                await levels.require_level(self.fleet, set_id, FAMILY_LEVEL, "a purge")
            by_set, silent = await self._ask_sets(named, subject)
            if {row.id for row in rows} <= {each.id for records in by_set.values() for each in records}:
                return by_set, silent
            await asyncio.sleep(_RETRY)
        raise Unavailable(f"{subject} or a relative is being moved or deleted. Try again shortly.")

    async def _ask_sets(
        self, named: dict[int, list[int]], subject: str
    ) -> tuple[dict[int, Sequence[purges.Relative]], set[int]]:
        by_set: dict[int, Sequence[purges.Relative]] = {}
        families, silent = set[str](), set[int]()

        async def ask(set_id: int) -> None:
            request = purges.RelativesRequest(set_id, tuple(named.get(set_id, ())), tuple(families))
            try:
                found = await Failover(self.fleet, READ, subject).call(purges.RELATIVES, request)
            except MillpondError:
                if set_id in named:
                    raise
                if set_id not in self.fleet.topology.retired:
                    silent.add(set_id)
            else:
                by_set[set_id] = found.records

        await together(map(ask, named))
        while (
            more := {each.family for records in by_set.values() for each in records if each.family} - families
        ):
            families |= more
            await self.fleet.refresh()
            await together(map(ask, {*named, *levels.sets_at(self.fleet, FAMILY_LEVEL)} - silent))
        return {set_id: records for set_id, records in by_set.items() if records}, silent


def refusal(holders: Sequence[Holder], advice: str) -> StillReachable:
    def described(holder: Holder) -> str:
        more = f" and {holder.ref_count - _NAMED} more" if holder.ref_count > _NAMED else ""
        return f"{holder.path} ({', '.join(holder.refs[:_NAMED])}{more})"

    more = f"; and {len(holders) - _NAMED} more" if len(holders) > _NAMED else ""
    listed = "; ".join(map(described, holders[:_NAMED]))
    return StillReachable(f"refs still reach the objects in {listed}{more}. {advice}", holders)
