"""Describes repositories from the catalog, their logs and their replicas."""

import asyncio
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import timedelta

import msgspec

from millpond.cluster.api import models
from millpond.cluster.errors import MillpondError, OutcomeUnknown, Unavailable
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import Describe, ReplicaQuery, ReplicaStatus, Storage, Summary
from millpond.cluster.state.records import NO_RULES
from millpond.router.catalog import mirrors
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.mirrors import MirrorRow
from millpond.router.catalog.projection import Projection, lags
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.failover import READ, Failover
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator
from millpond.router.monitoring.assessment import members_of
from millpond.router.monitoring.replica_states import replica_states

LIST_TIMEOUT = 2.0
REPLICA_TIMEOUT = 2.0


def present(row: CatalogRow, summary: Summary | None, syncs: MirrorRow | None = None) -> models.Repository:
    """Without a summary from the log, the catalog's projection stands in."""
    source, origin = summary or row, summary.origin if summary else None
    rules = summary.rules if summary else NO_RULES
    return models.Repository(
        id=row.id,
        path=row.path,
        visibility=source.visibility,
        default_branch=source.default_branch,
        object_format=row.object_format,
        generation=summary.generation if summary else None,
        storages=list(row.storages),
        network=models.Network(source.network.id, source.network.role) if source.network else None,
        quota=summary.quota if summary else None,
        partial=models.Partial(origin.url, origin.filter or "") if origin else None,
        protected_refs=list(summary.protection.refs) if summary else [],
        read_only=summary.protection.read_only if summary else False,
        accept_faults=summary.accept_faults if summary else False,
        sync_interval=summary.sync_interval if summary else None,
        mirror=_mirror(summary, syncs) if summary else None,
        require_lfs_objects=summary.require_lfs_objects if summary else False,
        lfs_size=summary.lfs_size if summary else None,
        lfs_objects=summary.lfs_objects if summary else None,
        storage_set=row.set_id,
        hidden_refs=list(rules.hidden_refs),
        reserved_refs=list(rules.reserved_refs),
        push_rules=msgspec.convert(msgspec.to_builtins(rules.push_rules), models.CurrentPushRules),
        pre_receive=models.PreReceive(check.shown_url, check.timeout)
        if (check := rules.pre_receive)
        else None,
    )


def _mirror(summary: Summary, syncs: MirrorRow | None) -> models.Mirror | None:
    url = summary.origin.url if summary.origin and summary.sync_interval else summary.sync_url
    if url is None or syncs is None:
        return models.Mirror(url) if url else None
    return models.Mirror(
        origin=url,
        next_sync_at=syncs.due_at,
        last_sync_at=syncs.last_sync_at,
        last_success_at=syncs.last_success_at,
        last_error=syncs.last_error,
        failures=syncs.failures,
        refs_left_out=syncs.refs_left_out,
        notes=syncs.notes,
    )


class Describer:
    """Asks the logs, and also corrects the catalog's projection where that turns out to lag."""

    def __init__(self, database: Database, fleet: Fleet, locator: Locator) -> None:
        self._database = database
        self._fleet = fleet
        self._locator = locator

    async def repository(self, row: CatalogRow) -> models.Repository:
        row, summaries = await self._describe_one(row)
        await self._update_projection([row], summaries)
        return await self.present(row, summaries[row.id])

    async def present(self, row: CatalogRow, summary: Summary) -> models.Repository:
        """With how a mirror's last sync went."""
        return present(row, summary, (await self._syncs_of([summary])).get(row.id))

    async def summaries(self, row: CatalogRow) -> dict[int, Summary]:
        """Its own, and its pool's."""
        return (await self._describe_one(row))[1]

    async def repositories(self, rows: Sequence[CatalogRow]) -> list[models.Repository]:
        by_set = defaultdict(list)
        for row in rows:
            by_set[row.set_id].append(row)
        groups = await asyncio.gather(*map(self._repositories_on_one_set, by_set.values()))
        return sorted((each for group in groups for each in group), key=lambda each: each.id)

    async def replicas(self, row: CatalogRow) -> list[models.Replica]:
        row, summaries = await self._describe_one(row)
        summary = summaries[row.id]
        pool = summaries.get(summary.network.id) if summary.network else None
        statuses = await self.replica_statuses(row)
        return replica_states(row.set_id, members_of(self._fleet, row.set_id), statuses, summary, pool)

    async def replica_statuses(self, row: CatalogRow) -> dict[str, ReplicaStatus]:
        """By name, of the storages that answer."""
        members = (await self._fleet.health(row.set_id)).members
        query = ReplicaQuery(row.set_id, row.id)
        responses = await asyncio.gather(*(self._replica_status(member, query) for member in members))
        return {
            member.name: response for member, response in zip(members, responses, strict=True) if response
        }

    async def _repositories_on_one_set(self, rows: Sequence[CatalogRow]) -> list[models.Repository]:
        summaries = None
        with suppress(Unavailable, TimeoutError):
            if (await self._fleet.health(rows[0].set_id)).has_majority:
                async with asyncio.timeout(LIST_TIMEOUT):
                    summaries = await self._describe(rows)
        if summaries is None:
            return [present(row, None) for row in rows]
        await self._update_projection(rows, summaries)
        syncs = await self._syncs_of(summaries.values())
        # One that its set does not know is being moved, or deleted.
        return [present(row, summaries.get(row.id), syncs.get(row.id)) for row in rows]

    async def _syncs_of(self, summaries: Iterable[Summary]) -> dict[int, MirrorRow]:
        """It also schedules a mirror that the catalog lacks, as after an older router finished the change."""
        intervals = {each: timedelta(seconds=each.sync_interval) for each in summaries if each.sync_interval}
        if intervals:
            with suppress(CatalogUnavailable):
                async with self._database.connection() as connection:
                    rows = await mirrors.among(connection, (each.id for each in intervals))
                    for summary, interval in intervals.items():
                        if summary.id not in rows or rows[summary.id].sync_interval != interval:
                            await mirrors.follow(connection, summary)
                    return rows
        return {}

    async def _describe_one(self, row: CatalogRow) -> tuple[CatalogRow, dict[int, Summary]]:
        row, response = await self._locator.ask(
            row, READ, calls.DESCRIBE_ONE, lambda set_id: ReplicaQuery(set_id, row.id)
        )
        return row, {summary.id: summary for summary in response.repositories}

    async def _describe(self, rows: Sequence[CatalogRow]) -> dict[int, Summary]:
        request = Describe(rows[0].set_id, tuple(row.id for row in rows))
        response = await Failover(self._fleet, READ, rows[0].path).call(calls.DESCRIBE, request)
        return {summary.id: summary for summary in response.repositories}

    async def _update_projection(self, rows: Sequence[CatalogRow], summaries: dict[int, Summary]) -> None:
        """A push may change the default branch, and pushes never write to the catalog."""
        changed = [summary for each in rows if (summary := summaries.get(each.id)) and lags(each, summary)]
        if changed:
            pools = {summaries[summary.network.id] for summary in changed if summary.network}
            with suppress(CatalogUnavailable, OutcomeUnknown):
                async with self._database.transaction() as transaction:
                    projection = await Projection.lock(transaction, rows[0].set_id)
                    await projection.update([*changed, *pools])

    async def _replica_status(self, storage: Storage, query: ReplicaQuery) -> ReplicaStatus | None:
        if self._fleet.is_online(storage.id):
            with suppress(MillpondError):
                return await self._fleet.rpc.call(
                    storage.url, storage.id, calls.REPLICA, query, REPLICA_TIMEOUT
                )
        return None
