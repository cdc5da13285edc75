"""On the leader: updates an imported repository from an origin (a sync) or from an intake (a catch-up)."""

import dataclasses
import secrets
from collections.abc import Awaitable, Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.errors import Conflict, InvalidRequest, OriginFailed, Unavailable
from millpond.cluster.git.ref_patterns import matches
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc import imports
from millpond.cluster.rpc.imports import Outcome
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import File, LfsIndex, Origin, Pack, Repository, Tracking, Visibility
from millpond.cluster.state.rejections import require_writable
from millpond.node.consensus.proposer import Proposal, was_accepted
from millpond.node.context import SetContext
from millpond.node.git import http_client
from millpond.node.git.blocked import require_unblocked
from millpond.node.git.packs import NewPack
from millpond.node.git.refs import RefTable
from millpond.node.imports import lfs_notes, notes, origin_pointers
from millpond.node.imports.fetch import Fetch, FetchSource, promisor_packs_only
from millpond.node.imports.followed_refs import Reconciled, RefState, candidates, in_doubt, reconcile
from millpond.node.imports.left_out import within_limit
from millpond.node.imports.lfs_fetch import KeepsFailing, LfsFetch
from millpond.node.imports.long_operations import ProgressMeter
from millpond.node.intake.intakes import Intakes
from millpond.node.intake.validation import PackValidation, require_all_accepted
from millpond.node.lfs import lookup, staging
from millpond.node.replicas.applier import Version
from millpond.node.storage import disk
from millpond.node.writes import policy
from millpond.node.writes.incoming_objects import IncomingObjects
from millpond.node.writes.object_rules import ObjectRules
from millpond.node.writes.pre_receive import Sender
from millpond.node.writes.ref_plan import plan_push

_MAX_TRIES = 4
_NEEDS_THE_OTHERS = "its objects come in one pack with those of a ref that a rule refuses"


@dataclass(frozen=True)
class _Attachments:
    """What the entry carries besides refs. The proposal already has the LFS indexes."""

    actor: str
    packs: Sequence[NewPack]
    lfs: tuple[LfsIndex, ...] = ()
    pool_growth: Sequence[NewPack] = ()
    pool_visibility: Visibility = "public"
    tracking: Tracking | None = None
    """The client's record of the source's refs, by which it can tell next time that nothing has changed."""


class Syncer:
    """Changes the refs in one entry, and starts again if a prune or a change of settings comes first."""

    def __init__(self, context: SetContext, intakes: Intakes) -> None:
        self._context = context
        self._node = context.node
        self._git = context.git
        self._secret = context.secret
        self._timeouts = context.origin_timeouts
        self._store = context.store
        self._suspects = context.suspects
        self._views = context.views
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._space_check = context.space_check
        self._intakes = intakes

    async def sync(self, request: imports.Sync, meter: ProgressMeter) -> Outcome:
        async with self._context.scratch.folder("work") as folder:
            # A scheduled sync looks only at new pointers, so it must not move past those that it missed.
            lfs_fetch = LfsFetch(
                self._context, folder, meter, request.max_lfs_size, insists=not request.seeks_all_lfs
            )
            return await self._with_retries(
                request.repository_id, partial(self._sync, request, meter, lfs_fetch)
            )

    async def catch_up(self, request: imports.CatchUp, meter: ProgressMeter) -> Outcome:
        return await self._with_retries(request.repository_id, partial(self._catch_up, request))

    async def _with_retries(
        self, repository_id: int, attempt: Callable[[Proposal, Version], Awaitable[Outcome | None]]
    ) -> Outcome:
        for _ in range(_MAX_TRIES):
            async with self._proposer.proposal(None) as proposal:
                version = await self._route_check.existing(repository_id)
                await self._space_check.require_room()
                if outcome := await attempt(proposal, version):
                    return outcome
        raise Unavailable(
            f"{version.record.path} kept changing while its source's objects were being checked"
        )

    async def _sync(
        self,
        request: imports.Sync,
        meter: ProgressMeter,
        lfs_fetch: LfsFetch,
        proposal: Proposal,
        version: Version,
    ) -> Outcome | None:
        record, own = version.record, version.record.origin
        require_writable(record)
        if (remote := request.origin or own or record.sync_source) is None:
            raise Conflict(
                f"{record.path} is not partial and no mirror, so it has no origin; give a URL to sync from"
            )
        meter.step = f"calling {remote.url}"
        base = promisor_packs_only(version) if own else version
        last = await blocking(self._last_seen, record)
        known = await blocking(
            lambda: {ref.oid for refs in (version.refs, last.refs) for _, ref in refs.under()}
        )
        async with (
            http_client.connect(remote, self._secret, self._timeouts) as client,
            self._views.writable(base) as view,
        ):
            if client.object_format != record.object_format:
                raise InvalidRequest(
                    f"the origin uses {client.object_format}, and not {record.object_format}"
                )
            fetch = Fetch(
                self._git,
                self._space_check,
                client,
                own.filter if own else None,
                request.limits,
                meter,
                record.accept_faults,
            )
            source, new = await fetch.into(
                view, known, (*record.packs, *(base.pool.packs if base.pool else ()))
            )
            meter.step = f"updating {record.path}"
            await require_unblocked(record, new, Conflict)
            if (remote != own or record.sync_interval) and not await _is_the_same_project(last, source):
                raise Conflict(
                    f"{remote.url} shares no history with what {record.path} was imported from; "
                    "to follow it all the same, import it as a new repository"
                )
            if client.credentials_were_refused and (lacking := await blocking(_a_ref_gone, last, source)):
                # Every reader of a mirror sees its last error.
                shown = "a hidden ref" if matches(record.rules.hidden_refs, lacking) else printable(lacking)
                raise client.failure(
                    f"refuses the credentials, and without them does not show {shown}; "
                    "give valid ones, or none if the ref is to be deleted"
                )
            command = _change_of_source(record, remote) if request.origin else None
            if command and not was_accepted(await proposal.submit(command)):
                return None
            stored = self._views.shared(await self._route_check.existing(record.id)) if new else nullcontext()
            async with stored as before:
                remarks = await notes.on_fetch(fetch, source, await fetch.ids_in(new), before)
            is_stored = bool(own or record.sync_source)
            pointers = await (
                origin_pointers.all_reachable(
                    self._context, version, last.refs, source, with_pushed=not is_stored
                )
                if request.seeks_all_lfs
                else origin_pointers.new_since(self._git, last.refs, source)
            )
            absent = await lookup.absent(self._context, version, pointers.all)
            again = lfs_notes.sync_command(record.label, request.origin)
            try:
                lfs = await lfs_fetch.bring(lambda: nullcontext(client), absent, record.blocked)
            except KeepsFailing as failure:
                raise OriginFailed(
                    f"the Git LFS objects cannot be downloaded: {failure}; to go on without them, run {again}"
                ) from None
            remarks += await lfs_notes.on_fetch(self._git, view, source.tip, lfs, again)
            if pointers.unread:
                seen = await origin_pointers.stored_tips(self._git, view, last.refs)
                remarks += await lfs_notes.on_filter(self._git, source, fetch.filter_spec, seen)
            meter.step = f"updating {record.path}"
            await staging.send_to_majority(self._context, proposal, lfs.index_files, lfs.objects)
            attachments = _Attachments(request.actor, new, lfs.indexes)
            outcome = await self._commit("sync", proposal, record, source, attachments)
            return outcome and replace(
                outcome, faults=notes.listed(fetch.faults), notes=tuple(remarks), knows_lfs=True
            )

    async def _catch_up(
        self, request: imports.CatchUp, proposal: Proposal, version: Version
    ) -> Outcome | None:
        record, pool = version.record, version.pool
        if (request.visibility, record.visibility) == ("private", "public"):
            raise Conflict(f"{record.path} has turned public, so it cannot take private packs")
        async with self._intakes.unpacked(request.holder, request.intake, request.export) as (listed, paths):
            validation_in = partial(
                PackValidation, self._git, record.object_format, paths, record.origin is not None
            )
            await require_unblocked(record, (NewPack(pack, paths) for pack in listed.packs), Conflict)
            if listed.pool and pool is None:
                raise Conflict(f"{record.path} is in no network, so it has no pool to add to")
            if listed.pool and listed.pool.lfs:
                raise InvalidRequest("an import adds no LFS objects to a pool; each member lists its own")
            if listed.pool and pool:
                async with self._views.writable(Version(pool, RefTable(), None)) as view:
                    pooled = validation_in(view)
                    await pooled.add(listed.pool)
                    if not record.accept_faults:
                        await pooled.require_no_new_faults(partial(self._views.shared, version))
            async with self._views.writable(version) as view:
                own = validation_in(view)
                await own.add(listed.pool or Objects(), checked=listed.pool.packs if listed.pool else ())
                await own.add(listed.objects)
                if not record.accept_faults:
                    await own.require_no_new_faults(partial(self._views.shared, version))
                commands, tips = await own.read_refs(listed.refs, listed.head)
                plan = await blocking(plan_push, RefTable(), listed.head, commands, tips, atomic=False)
                require_all_accepted(commands, plan)
                packed = {file for pack in listed.packs for file in pack.files.values()}
                await proposal.send_to_majority(
                    {file: paths[file] for file in listed.stored_files if file not in packed}
                )
                await self._intakes.send_lfs(
                    proposal, request.holder, request.intake, listed.objects.lfs, paths, record.blocked
                )
                source = FetchSource(listed.head, plan.refs, tips, [], own.quarantine(), view)
                attachments = _Attachments(
                    actor=request.actor,
                    packs=[_among(paths, pack) for pack in listed.objects.packs],
                    lfs=listed.objects.lfs,
                    pool_growth=[_among(paths, pack) for pack in (listed.pool.packs if listed.pool else ())],
                    pool_visibility=request.pool_visibility,
                    tracking=listed.objects.tracking,
                )
                return await self._commit("catch_up", proposal, record, source, attachments)

    async def _commit(
        self,
        kind: policy.WriteKind,
        proposal: Proposal,
        checked: Repository,
        source: FetchSource,
        attachments: _Attachments,
    ) -> Outcome | None:
        """None if the repository has changed so that the work must be done again."""
        theirs = RefState(source.head, source.refs)
        brought = [*attachments.packs, *attachments.pool_growth]
        objects = IncomingObjects.of(
            source.quarantine, lambda: nullcontext(source.view), source.tips, brought
        )
        object_rules = ObjectRules(self._context, Sender(secrets.token_hex(16), attachments.actor, "sync"))
        # Packs that promise blobs, or that an import keeps track of, cannot be stored in part. They are
        # stored whole beside a refused ref, unless that would let objects past a rule.
        is_divisible = kind == "sync" and checked.origin is None
        must_drop_refused = is_divisible or checked.rules.reads_objects

        async def compare() -> tuple[Version, RefState, policy.PolicyResult, Reconciled]:
            version = await self._route_check.existing(checked.id)
            record, ours = version.record, RefState(version.record.head, version.refs)
            last = await blocking(self._last_seen, record)
            doubtful = await blocking(in_doubt, last, ours, theirs)
            forward = {step for step in doubtful if await objects.is_ancestor(*step)}
            commands = await blocking(candidates, last, ours, theirs)
            policy_result = await policy.check(
                policy.RefChanges(kind, version, commands, objects, object_rules=object_rules)
            )
            if policy_result.refusals and must_drop_refused and not is_divisible:
                policy_result = policy_result.refusing_the_rest(_NEEDS_THE_OTHERS)
            # A default branch that was chosen here does not follow the origin's.
            before = RefState(None, last.refs) if kind == "sync" and record.awaited_head else last
            reconciled = await blocking(reconcile, before, ours, theirs, forward, policy_result)
            return version, last, policy_result, reconciled

        # Once before taking the lock, so that pushes wait only for the ancestry of what has changed since.
        version, _, policy_result, _ = await compare()
        object_rules.may_wait = False
        kept_tips = set(policy_result.allowed_tips) if policy_result.refusals and must_drop_refused else None
        if kept_tips is not None:
            attachments = await _allowed_part(attachments, version, objects, policy_result, source.view)
        packs = await proposal.send_packs_to_majority(attachments.packs)
        pool_growth = await proposal.send_packs_to_majority(attachments.pool_growth)
        await failpoint("source-checked", self._node)
        async with self._proposer.write_lock(checked.id):
            version, last, policy_result, reconciled = await compare()
            record = version.record
            if record.configured_at != checked.configured_at:
                return None
            if kept_tips is not None and not kept_tips.issuperset(policy_result.allowed_tips):
                return None
            if kind == "sync" and record.tracking != checked.tracking:
                # Another sync has come between, and may have seen the origin later than this one did.
                return None
            plan, updates = reconciled.plan, reconciled.plan.updates
            changes_repository = updates or attachments.packs or attachments.lfs or plan.head != record.head
            is_tracked = (last.head, last.refs.checksum) == (source.head, reconciled.seen.checksum)
            if changes_repository:
                policy_result.require_writable()
            if changes_repository or attachments.pool_growth or not is_tracked:
                refs = (
                    await proposal.make_and_send_to_majority(partial(codec.encode_updates, updates))
                    if updates
                    else None
                )
                tracking = None if reconciled.left_out else attachments.tracking
                tracking = tracking or Tracking(
                    source.head, await proposal.make_and_send_to_majority(reconciled.seen.packed)
                )
                command = e.CatchUp(
                    repository_id=record.id,
                    checksum_before=record.checksum,
                    pruned_at=checked.pruned_at,
                    configured_at=checked.configured_at,
                    checksum=plan.refs.checksum,
                    refs=refs,
                    head=plan.head,
                    tracking=tracking,
                    packs=packs,
                    pool_growth=pool_growth,
                    pool_visibility=attachments.pool_visibility,
                    actor=attachments.actor,
                    events=len(updates),
                    lfs=attachments.lfs,
                )
                if not was_accepted(await proposal.submit(command)):
                    return None
        created, deleted = (sum(getattr(each, side) is None for each in updates) for side in ("old", "new"))
        left_out = within_limit([*source.left_out, *reconciled.left_out])
        return Outcome(created, len(updates) - created - deleted, deleted, left_out)

    def _last_seen(self, record: Repository) -> RefState:
        if record.tracking is None:
            return RefState(None, RefTable())
        data = disk.read(self._store.path(record.tracking.refs))
        # With wrong refs here, changes made here could pass for the source's, and be undone.
        if data is None or disk.identify(data) != record.tracking.refs:
            raise self._suspects.report(record)
        return RefState(record.tracking.head, RefTable.parse(data))


def _among(paths: Mapping[File, Path], pack: Pack) -> NewPack:
    return NewPack(pack, {file: paths[file] for file in pack.files.values()})


async def _allowed_part(
    attachments: _Attachments,
    version: Version,
    objects: IncomingObjects,
    policy_result: policy.PolicyResult,
    folder: Path,
) -> _Attachments:
    """Without the objects that only refused refs need."""
    if not (tips := policy_result.allowed_tips):
        return dataclasses.replace(attachments, packs=(), pool_growth=())
    part = await objects.pack_for(tips, (ref.oid for _, ref in version.refs.under()), folder)
    return dataclasses.replace(attachments, packs=[part] if part else ())


def _change_of_source(record: Repository, given: Origin) -> e.ChangeOrigin | e.ChangeSyncSource | None:
    """The URL that a sync is given replaces the stored one, if there is one."""
    if record.origin:
        return e.ChangeOrigin(record.id, record.origin, given.url, given.credentials)
    return e.ChangeSyncSource(record.id, record.sync_source, given) if record.sync_source else None


def _a_ref_gone(last: RefState, source: FetchSource) -> bytes | None:
    return next((name for name, _ in last.refs.under() if not source.refs.get(name)), None)


async def _is_the_same_project(last: RefState, source: FetchSource) -> bool:
    """Without this check a mistyped URL would look like a source that has deleted every ref."""
    before, now = last.refs.get(last.head or b""), source.refs.get(source.head)
    if before is None or source.has_known_tip:
        return True
    return now is not None and await source.quarantine.are_related(source.view, before.oid, now.oid)
