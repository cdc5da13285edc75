"""On the leader: brings an imported repository up with its source, which is an origin or an intake."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from millpond.cluster.errors import Conflict, InvalidRequest, Unavailable
from millpond.cluster.rpc import imports
from millpond.cluster.rpc.imports import MAX_LEFT_OUT, Outcome
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import Pack, Protection, Repository, Tracking, Visibility
from millpond.node.backup.intakes import Intakes
from millpond.node.backup.validation import PackValidation
from millpond.node.consensus.proposer import Proposal, Proposer, was_accepted
from millpond.node.consensus.route_check import RouteCheck
from millpond.node.git import http_client
from millpond.node.git.command import Git
from millpond.node.git.refs import RefTable
from millpond.node.imports.fetch import Fetch, FetchSource
from millpond.node.imports.long_operations import ProgressMeter
from millpond.node.imports.reconcile import Reconciled, Side, candidates, in_doubt, reconcile
from millpond.node.replicas.applier import Version
from millpond.node.replicas.views import Views
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore
from millpond.node.writes import protection

_MAX_TRIES = 4


@dataclass(frozen=True)
class _Attachments:
    """Attached to the proposal."""

    actor: str
    packs: tuple[Pack, ...]
    pool_growth: tuple[Pack, ...] = ()
    pool_visibility: Visibility = "public"
    tracking: Tracking | None = None
    """The client's own, by which it can tell next time that nothing has changed."""
    speaks_for_source: bool = False
    """Protection that came with the repository is its source's, and does not keep it from following that."""

    def plan(self, record: Repository) -> Protection:
        return Protection() if self.speaks_for_source and not record.configured_at else record.protection


@dataclass(frozen=True)
class Syncer:
    node: str
    git: Git
    secret: ClusterSecret
    store: FileStore
    route_check: RouteCheck
    views: Views
    proposer: Proposer
    intakes: Intakes

    async def sync(self, request: imports.Sync, meter: ProgressMeter) -> Outcome:
        return await self._persist(request.repository_id, partial(self._sync, request, meter))

    async def catch_up(self, request: imports.CatchUp, meter: ProgressMeter) -> Outcome:
        return await self._persist(request.repository_id, partial(self._catch_up, request))

    async def _persist(
        self, repository_id: int, attempt: Callable[[Proposal, Version], Awaitable[Outcome | None]]
    ) -> Outcome:
        for _ in range(_MAX_TRIES):
            async with self.proposer.proposal(None) as proposal:
                version = await self.route_check.existing(repository_id)
                await self.route_check.require_room()
                if outcome := await attempt(proposal, version):
                    return outcome
        raise Unavailable(
            f"{version.record.path} kept changing while its source's objects were being checked"
        )

    async def _sync(
        self, request: imports.Sync, meter: ProgressMeter, proposal: Proposal, version: Version
    ) -> Outcome | None:
        record, own = version.record, version.record.origin
        protection.require_writable(record)
        if (remote := request.origin or own) is None:
            raise Conflict(f"{record.path} is not partial, so it has no origin; give a URL to sync from")
        meter.step, base = f"calling {remote.url}", _imported_only(version) if own else version
        last = await blocking(self._last_seen, record)
        known = await blocking(
            lambda: {ref.oid for refs in (version.refs, last.refs) for _, ref in refs.under()}
        )
        async with http_client.connect(remote, self.secret) as client, self.views.private(base) as view:
            if client.object_format != record.object_format:
                raise InvalidRequest(
                    f"the origin uses {client.object_format}, and not {record.object_format}"
                )
            fetch = Fetch(
                self.git, self.route_check, client, own.filter if own else None, request.limits, meter
            )
            source, new = await fetch.into(
                view, known, (*record.packs, *(base.pool.packs if base.pool else ()))
            )
            meter.step = f"updating {record.path}"
            if request.origin and not await _is_the_same_project(last, source):
                raise Conflict(f"{remote.url} shares no history with what {record.path} was imported from")
            if own and request.origin:
                command = e.ChangeOrigin(record.id, own, remote.url, remote.credentials)
                if not was_accepted(await proposal.submit(command)):
                    return None
            return await self._commit(
                proposal, record, source, _Attachments(request.actor, await proposal.attach_packs(new))
            )

    async def _catch_up(
        self, request: imports.CatchUp, proposal: Proposal, version: Version
    ) -> Outcome | None:
        record, pool = version.record, version.pool
        if (request.visibility, record.visibility) == ("private", "public"):
            raise Conflict(f"{record.path} has turned public, so it cannot take private packs")
        async with self.intakes.unpacked(request.holder, request.intake, request.export) as (listed, paths):
            inspection = partial(
                PackValidation, self.git, record.object_format, paths, record.origin is not None
            )
            if listed.pool and pool is None:
                raise Conflict(f"{record.path} is in no network, so it has no pool to add to")
            if listed.pool and pool:
                async with self.views.private(Version(pool, RefTable(), None)) as view:
                    await inspection(view).add(listed.pool)
            async with self.views.private(version) as view:
                own = inspection(view)
                await own.add(listed.pool or Objects(), checked=listed.pool.packs if listed.pool else ())
                await own.add(listed.objects)
                plan, tips = await own.plan_refs(listed.refs, listed.head)
                await proposal.attach({file: paths[file] for file in listed.stored_files})
                source = FetchSource(listed.head, plan.refs, tips, [], own.quarantine(), view)
                growth, tracking = listed.pool.packs if listed.pool else (), listed.objects.tracking
                attachments = _Attachments(
                    request.actor,
                    listed.objects.packs,
                    growth,
                    request.pool_visibility,
                    tracking,
                    speaks_for_source=True,
                )
                return await self._commit(proposal, record, source, attachments)

    async def _commit(
        self, proposal: Proposal, checked: Repository, source: FetchSource, attachments: _Attachments
    ) -> Outcome | None:
        theirs, forward = Side(source.head, source.refs), dict[tuple[bytes, bytes], bool]()

        async def is_ancestor(old: bytes, new: bytes) -> bool:
            if (old, new) not in forward:
                forward[old, new] = await source.quarantine.is_ancestor(source.view, old, new)
            return forward[old, new]

        async def look() -> tuple[Repository, Side, Reconciled]:
            version = await self.route_check.existing(checked.id)
            record, ours = version.record, Side(version.record.head, version.refs)
            last = await blocking(self._last_seen, record)
            ahead = {
                step for step in await blocking(in_doubt, last, ours, theirs) if await is_ancestor(*step)
            }
            # Being read-only bars no single ref: it refuses the whole, if that would change anything.
            guarded = replace(record, protection=Protection(attachments.plan(record).refs))
            barred = await protection.barred(
                guarded, await blocking(candidates, last, ours, theirs), is_ancestor
            )
            return record, last, await blocking(reconcile, last, ours, theirs, source.tips, ahead, barred)

        # Once beforehand, so that pushes wait only for what they have changed since.
        await look()
        await failpoint("source-checked", self.node)
        async with self.proposer.turn(checked.id):
            record, last, result = await look()
            plan, has_packs = result.plan, attachments.packs or attachments.pool_growth
            updates, is_known = (
                plan.updates,
                (last.head, last.refs.checksum) == (source.head, result.seen.checksum),
            )
            if updates or attachments.packs or plan.head != record.head:
                protection.require_writable(replace(record, protection=attachments.plan(record)))
            if updates or has_packs or plan.head != record.head or not is_known:
                tracking = None if result.left_out else attachments.tracking
                command = e.CatchUp(
                    repository_id=record.id,
                    checksum_before=record.checksum,
                    pruned_at=checked.pruned_at,
                    configured_at=checked.configured_at,
                    checksum=plan.refs.checksum,
                    refs=await proposal.attach_made(partial(codec.encode_updates, updates))
                    if updates
                    else None,
                    head=plan.head,
                    tracking=tracking
                    or Tracking(source.head, await proposal.attach_made(result.seen.packed)),
                    packs=attachments.packs,
                    pool_growth=attachments.pool_growth,
                    pool_visibility=attachments.pool_visibility,
                    actor=attachments.actor,
                    events=len(updates),
                )
                if not was_accepted(await proposal.submit(command)):
                    return None
        created, deleted = (sum(getattr(each, side) is None for each in updates) for side in ("old", "new"))
        left_out = (*source.left_out, *result.left_out)[:MAX_LEFT_OUT]
        return Outcome(created, len(updates) - created - deleted, deleted, left_out)

    def _last_seen(self, record: Repository) -> Side:
        if record.tracking is None:
            return Side(None, RefTable())
        data = disk.read(self.store.path(record.tracking.refs))
        # With wrong refs here, changes made here could pass for the source's, and be undone.
        if data is None or disk.identify(data) != record.tracking.refs:
            raise self.route_check.suspect(Version(record, RefTable(), None))
        return Side(record.tracking.head, RefTable.parse(data))


async def _is_the_same_project(last: Side, source: FetchSource) -> bool:
    """Or a mistyped URL would pass for a source that has deleted every ref."""
    before, now = last.refs.get(last.head or b""), source.refs.get(source.head)
    if before is None or source.has_known_tip:
        return True
    return now is not None and await source.quarantine.are_related(source.view, before.oid, now.oid)


def _imported_only(version: Version) -> Version:
    """Imported packs must never lean on homegrown objects, which can be pruned."""
    record, pool = (
        each and replace(each, packs=each.promisor_packs, commit_graph=None)
        for each in (version.record, version.pool)
    )
    assert record is not None
    return Version(record, RefTable(), pool)
