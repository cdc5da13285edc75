"""Describes repositories from the catalog, their logs and their replicas."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

from millpond.cluster.errors import MillpondError, OutcomeUnknown, Unavailable
from millpond.cluster.rpc import routes
from millpond.cluster.rpc.messages import Describe, ReplicaQuery, ReplicaStatus, Storage, Summary
from millpond.router.api import models
from millpond.router.api.assessment import members_of
from millpond.router.api.replica_states import judge
from millpond.router.catalog import mirror
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.repositories import Listing
from millpond.router.fleet.failover import READ, Failover
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.locator import Locator

LIST_TIMEOUT = 2.0
REPLICA_TIMEOUT = 2.0


def present(listing: Listing, summary: Summary | None) -> models.Repository:
    """Without a summary from the log, the catalog's mirror stands in."""
    source, origin = summary or listing, summary.origin if summary else None
    return models.Repository(
        id=listing.id,
        path=listing.path,
        visibility=source.visibility,
        default_branch=source.default_branch,
        object_format=listing.object_format,
        generation=summary.generation if summary else None,
        storages=list(listing.storages),
        network=models.Network(source.network.id, source.network.role) if source.network else None,
        quota=summary.quota if summary else None,
        partial=models.Partial(origin.url, origin.filter or "") if origin else None,
        protected_refs=list(summary.protection.refs) if summary else [],
        read_only=summary.protection.read_only if summary else False,
    )


class Inspector:
    def __init__(self, database: Database, fleet: Fleet, locator: Locator) -> None:
        self._database, self._fleet, self._locator = database, fleet, locator

    async def repository(self, listing: Listing) -> models.Repository:
        listing, summaries = await self._describe_one(listing)
        await self._update_mirror([listing], summaries)
        return present(listing, summaries[listing.id])

    async def summaries(self, listing: Listing) -> dict[int, Summary]:
        """Its own, and its pool's."""
        return (await self._describe_one(listing))[1]

    async def repositories(self, listings: Sequence[Listing]) -> list[models.Repository]:
        by_set = defaultdict(list)
        for listing in listings:
            by_set[listing.set_id].append(listing)
        groups = await asyncio.gather(*map(self._repositories_on_one_set, by_set.values()))
        return sorted((each for group in groups for each in group), key=lambda each: each.id)

    async def replicas(self, listing: Listing) -> list[models.Replica]:
        listing, summaries = await self._describe_one(listing)
        summary = summaries[listing.id]
        pool = summaries.get(summary.network.id) if summary.network else None
        statuses = await self.replica_statuses(listing)
        return judge(listing.set_id, members_of(self._fleet, listing.set_id), statuses, summary, pool)

    async def replica_statuses(self, listing: Listing) -> dict[str, ReplicaStatus]:
        """By name, of the storages that answer."""
        members = (await self._fleet.health(listing.set_id)).members
        query = ReplicaQuery(listing.set_id, listing.id)
        answers = await asyncio.gather(*(self._replica_status(member, query) for member in members))
        return {member.name: answer for member, answer in zip(members, answers, strict=True) if answer}

    async def _repositories_on_one_set(self, listings: Sequence[Listing]) -> list[models.Repository]:
        summaries = None
        with suppress(Unavailable, TimeoutError):
            if (await self._fleet.health(listings[0].set_id)).has_majority:
                async with asyncio.timeout(LIST_TIMEOUT):
                    summaries = await self._describe(listings)
        if summaries is None:
            return [present(listing, None) for listing in listings]
        await self._update_mirror(listings, summaries)
        # One that its set does not know is being moved, or deleted.
        return [present(listing, summaries.get(listing.id)) for listing in listings]

    async def _describe_one(self, listing: Listing) -> tuple[Listing, dict[int, Summary]]:
        listing, answer = await self._locator.ask(
            listing, READ, routes.DESCRIBE_ONE, lambda set_id: ReplicaQuery(set_id, listing.id)
        )
        return listing, {summary.id: summary for summary in answer.repositories}

    async def _describe(self, listings: Sequence[Listing]) -> dict[int, Summary]:
        question = Describe(listings[0].set_id, tuple(listing.id for listing in listings))
        answer = await Failover(self._fleet, READ, listings[0].path).call(routes.DESCRIBE, question)
        return {summary.id: summary for summary in answer.repositories}

    async def _update_mirror(self, listings: Sequence[Listing], summaries: dict[int, Summary]) -> None:
        """A push may change the default branch, and pushes never write to the catalog."""
        changed = [
            summary for each in listings if (summary := summaries.get(each.id)) and mirror.lags(each, summary)
        ]
        if changed:
            pools = {summaries[summary.network.id] for summary in changed if summary.network}
            with suppress(CatalogUnavailable, OutcomeUnknown):
                async with self._database.transaction() as transaction:
                    rows = await mirror.Mirror.lock(transaction, listings[0].set_id)
                    await rows.update([*changed, *pools])

    async def _replica_status(self, storage: Storage, query: ReplicaQuery) -> ReplicaStatus | None:
        if self._fleet.is_online(storage.id):
            with suppress(MillpondError):
                return await self._fleet.rpc.call(
                    storage.url, storage.id, routes.REPLICA, query, REPLICA_TIMEOUT
                )
        return None
