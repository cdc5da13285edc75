"""What this router knows to be committed. It tells the nodes, so that one that has gone back finds out."""

import asyncio
from collections.abc import Iterable, Mapping
from contextlib import suppress

from msgspec.structs import replace

from millpond.cluster.positions import LogPosition, Positions, merge
from millpond.cluster.rpc.messages import NodeStatus, Nothing, SetStatus
from millpond.cluster.rpc.recovery import POSITION_HEADER, KnownPositions
from millpond.router.catalog import log_positions
from millpond.router.catalog.database import CatalogUnavailable, Database

_SAVE_EVERY = 300.0
_SAVE_RETRY = 1.0


class LogPositions:
    """The latest committed position of each member of each set. A position never goes down.

    Every response names its position, so these cover all that this router has passed on to clients.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._known: dict[int, Positions] = {}
        self._saved: dict[int, Positions] = {}
        self._is_urgent = asyncio.Event()
        self._reports: dict[str, dict[int, SetStatus]] = {}
        """By storage id and set, the latest of each node that is online."""

    def of(self, set_ids: Iterable[int]) -> dict[int, Positions]:
        return {n: dict(self._known[n]) for n in set_ids if n in self._known}

    def forget(self, set_ids: Iterable[int]) -> None:
        for set_id in set_ids:
            self._known.pop(set_id, None)

    def note_response(self, storage_id: str, headers: Mapping[str, str]) -> None:
        with suppress(KeyError, ValueError):
            set_id, term, entry = map(int, headers[POSITION_HEADER].split())
            merge(self._known.setdefault(set_id, {}), {storage_id: LogPosition(term, entry)})

    def note_status(self, status: NodeStatus) -> NodeStatus:
        """Return it with `rolled_back` set too where only the reports of several members show it."""
        # What a member has committed after going back must not hide what it lost.
        sound = {each.set.id: each for each in status.sets if not (each.failure or each.rolled_back)}
        self._reports[status.storage.id] = sound
        for set_id, report in sound.items():
            # One that has just returned may be about to find that it has diverged. Passing its report on
            # would stop a set that serves.
            if report.leader == status.storage.id or not self._has_reporting_leader(set_id):
                merge(self._known.setdefault(set_id, {}), report.positions)
        return replace(status, sets=tuple(map(self._judged, status.sets)))

    def note_gone(self, storage_id: str) -> None:
        self._reports.pop(storage_id, None)

    async def on_request(self, _: Nothing) -> KnownPositions:
        return KnownPositions(self.of(self._known))

    async def load(self) -> None:
        async with self._database.connection() as connection:
            for set_id, positions in (await log_positions.load(connection)).items():
                merge(self._known.setdefault(set_id, {}), positions)
        self._saved = self.of(self._known)

    def save_soon(self) -> None:
        """A node has gone offline, which it must do before its disk can be rolled back."""
        self._is_urgent.set()

    async def save_forever(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(_SAVE_EVERY):
                    await self._is_urgent.wait()
            self._is_urgent.clear()
            while not await self.save():
                await asyncio.sleep(_SAVE_RETRY)

    async def save(self) -> bool:
        if (known := self.of(self._known)) != self._saved:
            try:
                async with self._database.connection(timeout=2) as connection:
                    await log_positions.save(connection, known)
            except CatalogUnavailable:
                return False
            self._saved = known
        return True

    def _has_reporting_leader(self, set_id: int) -> bool:
        """A leader reports its followers' positions too, unless it is of the first release."""
        return any(
            (report := reports.get(set_id)) and report.leader == storage_id and report.positions
            for storage_id, reports in self._reports.items()
        )

    def _judged(self, report: SetStatus) -> SetStatus:
        """A majority of sound disks has every committed entry. Nobody can tell which one went back."""
        if report.lacks_entry is None or report.leader or report.failure or report.rolled_back:
            return report
        members = report.set.members
        sound = [found for each in members if (found := self._reports.get(each.id, {}).get(report.set.id))]
        if len(sound) <= len(members) // 2 or any(each.leader or not each.lacks_entry for each in sound):
            return report
        reason = f"either this storage or another did, since a majority lacks entry {report.lacks_entry}"
        return replace(report, rolled_back=reason)
