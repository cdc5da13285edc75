"""A push, on the leader: from the client's bytes to its report."""

from collections.abc import AsyncIterable, AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from millpond.cluster.errors import Unavailable
from millpond.cluster.git import pktline
from millpond.cluster.git.push import read_push
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state import rejections
from millpond.cluster.state.decisions import Undecided
from millpond.cluster.state.entries import RefusePack, RequestResult
from millpond.cluster.state.records import Pack, Repository
from millpond.node.consensus.proposer import MAX_INLINE, unless_refused
from millpond.node.context import SetContext
from millpond.node.git.blocked import require_unblocked
from millpond.node.git.command import GitFailed
from millpond.node.git.packs import NewPack
from millpond.node.git.partial_quarantine import PartialQuarantine
from millpond.node.git.quarantine import BadPack, Quarantine, Tip, peek
from millpond.node.git.small_packs.check import MAX_PACK, CheckedPack
from millpond.node.git.small_packs.encoding import write_pack
from millpond.node.git.small_packs.hashing import WIDTHS
from millpond.node.lfs import lookup
from millpond.node.partial.pack_check import PartialPackCheck
from millpond.node.replicas.applier import Version
from millpond.node.replicas.revisions import id_length
from millpond.node.writes import policy
from millpond.node.writes.incoming_objects import IncomingObjects
from millpond.node.writes.object_rules import ObjectRules
from millpond.node.writes.pack_check import PackCheck
from millpond.node.writes.pack_limits import ObjectSizes, within_limits
from millpond.node.writes.policy import PolicyResult, RefChanges
from millpond.node.writes.pre_receive import Sender
from millpond.node.writes.push_queue import PendingPush, PushQueue
from millpond.node.writes.ref_plan import refusals_in
from millpond.node.writes.small_pack_check import SmallPackCheck

_MAX_CHECKS = 20
_MAX_SMALL_COMMANDS = 8


class ReceivePack:
    """Reads a push, checks its pack, asks the policy, and hands the result to the push queue."""

    def __init__(self, context: SetContext, queue: PushQueue) -> None:
        self._context = context
        self._queue = queue
        self.small_packs = SmallPackCheck(context.store)

    async def receive(self, route: GitRequest, body: AsyncIterable[bytes]) -> bytes:
        """Return the report for the Git client."""
        context = self._context
        async with (
            context.admissions.pushes.slot(route),
            context.proposer.proposal(route.request_id) as proposal,
        ):
            reader = pktline.PacketReader(body)
            request = await read_push(reader, route.limits.max_refs_per_push)
            if not request.commands:
                return b""
            push = PendingPush("push", route, request, proposal)
            result = proposal.earlier_result or await self.decide(push, reader.rest())
        await failpoint("push-committed", context.node)

        outcome = unless_refused(result).push
        assert outcome is not None
        if reason := outcome.unpack_error:
            return request.report(["the pack was refused"] * len(request.commands), unpack=reason)
        return request.report(refusals_in(outcome, len(request.commands)), notice=outcome.notice)

    async def decide(self, push: PendingPush, pack: AsyncIterator[bytes]) -> RequestResult:
        """Get the push's outcome into the log. A refusal goes there too, which makes it final."""
        try:
            return await self._validate_and_commit(push, pack)
        except BadPack as fault:
            reason = str(fault)
        if push.request.shallow and rejections.code_of(reason) == "missing_link":
            reason += "; this clone is shallow, so run 'git fetch --unshallow' first"
        push.proposal.inline.clear()
        decision = await push.proposal.submit(RefusePack(push.route.repository_id, reason))
        if isinstance(decision, Undecided):
            raise Unavailable("the leader changed while the pack was being checked")
        return decision

    async def _validate_and_commit(self, push: PendingPush, pack: AsyncIterator[bytes]) -> RequestResult:
        context, route = self._context, push.route
        version = await context.route_check.for_small_write(route)
        object_format = version.record.object_format
        if push.request.id_length != id_length(version):
            raise BadPack(f"{route.path} uses {object_format} object ids, and this push does not")
        if _may_be_small(push, version.record):
            start, pack = await peek(pack, MAX_PACK + WIDTHS[object_format])
            if result := await self._commit_small(push, start):
                return result
            push.proposal.inline.clear()
        version = await context.route_check.for_write(route)
        record = version.record
        is_partial, quota_left = record.origin is not None, self._quota_left(record.id)
        sizes = ObjectSizes(route.limits.max_object_size, object_format, notes_bases=is_partial)
        pack = within_limits(
            pack, sizes, quota_left, rejections.over_quota(record) if quota_left is not None else ""
        )
        async with context.scratch.folder("quarantine", wait=False) as folder:
            pack_check: PackCheck | PartialPackCheck
            if is_partial:
                quarantine = PartialQuarantine(context.git, folder, object_format)
                pack_check = PartialPackCheck(context.lazy_fetcher, quarantine, push.new_ids, sizes.bases)
            else:
                pack_check = PackCheck(
                    context.views, Quarantine(context.git, folder, object_format), push.new_ids
                )
            return await self._commit_alone(push, version, pack, pack_check, folder)

    def _quota_left(self, repository_id: int) -> int | None:
        """The bytes left by the latest record, which may be ahead of the disk. None with no quota."""
        repositories = self._context.applier.state.repositories
        record = repositories.records.get(repository_id)
        return repositories.quota_left(record) if record else None

    async def _commit_small(self, push: PendingPush, data: bytes) -> RequestResult | None:
        """None if git must check it, because it is unusual or because the repository has changed."""
        context, route = self._context, push.route
        version = await context.route_check.for_small_write(route)
        record, tips = version.record, dict.fromkeys(push.new_ids, Tip("commit"))
        quota_left = self._quota_left(record.id)
        if not _may_be_small(push, record) or (quota_left is not None and quota_left < MAX_INLINE):
            return None
        checked = await self.small_packs.check(version, data, tips, route.limits.max_object_size)
        if checked is None:
            return None
        await context.space_check.require_room()
        await failpoint("push-checked", context.node)
        objects = IncomingObjects(partial(self._quarantined, route, checked), tips, checked)
        policy_result = await policy.check(
            RefChanges(
                push.kind, version, push.request.commands, objects, route=route, atomic=push.request.atomic
            )
        )
        if policy_result.refusals and policy_result.allowed_tips and checked.entries:
            # Only git can leave out the objects of the refused refs.
            return None
        decision, is_stored = await self._queue.commit_small(push, record, policy_result, checked)
        if is_stored:
            self.small_packs.remember(record, checked)
        return decision if isinstance(decision, RequestResult) else None

    @asynccontextmanager
    async def _quarantined(
        self, route: GitRequest, checked: CheckedPack
    ) -> AsyncIterator[tuple[Quarantine, Path]]:
        context = self._context
        version = await context.route_check.for_write(route)
        object_format = version.record.object_format
        async with context.scratch.folder("quarantine", wait=False) as folder:
            quarantine = Quarantine(context.git, folder, object_format)
            if checked.entries:
                await quarantine.take_checked(write_pack(checked.entries, object_format))
            async with context.views.shared(version) as view:
                yield quarantine, view

    async def _commit_alone(
        self,
        push: PendingPush,
        version: Version,
        pack: AsyncIterator[bytes],
        pack_check: PackCheck | PartialPackCheck,
        folder: Path,
    ) -> RequestResult:
        """The checks are repeated whenever a prune or a change of settings gets into the log first."""
        context, quarantine = self._context, pack_check.quarantine
        skips_pack = version.record.protection.read_only
        quarantine.accept_faults = version.record.accept_faults
        tips: Mapping[bytes, Tip] = {}
        if push.request.has_pack and not skips_pack:
            version, tips = await self._receive_pack(version, pack, pack_check)
        received = [quarantine.received] if quarantine.received else []
        await require_unblocked(version.record, received, BadPack)
        route, request = push.route, push.request
        object_rules = ObjectRules(
            context, Sender(route.request_id, route.actor, push.kind, request.options), route
        )
        new_pack: Pack | None = None

        for attempt in range(_MAX_CHECKS):
            objects = IncomingObjects.of(quarantine, partial(context.views.shared, version), tips, received)
            absent_lfs = partial(lookup.absent, context, version, brought=push.lfs)
            policy_result = await policy.check(
                RefChanges(
                    push.kind,
                    version,
                    request.commands,
                    objects,
                    absent_lfs,
                    route,
                    object_rules,
                    request.atomic,
                )
            )
            # Only now may the objects reach a journal or a peer.
            new_pack = await _send(
                push, await _allowed_part(version, objects, policy_result, folder), new_pack
            )
            if not attempt:
                await failpoint("push-checked", context.node)
            decision = await self._queue.commit(push, version.record, policy_result, new_pack)
            if isinstance(decision, RequestResult):
                return decision
            if skips_pack:
                # The repository may be writable by now, so the router must send the pack again.
                break
            pruned_at = version.record.pruned_at
            version = await context.route_check.for_write(push.route)
            quarantine.accept_faults = version.record.accept_faults
            if version.record.pruned_at != pruned_at or quarantine.faults.all:
                await require_unblocked(version.record, received, BadPack)
                tips = await pack_check.check_again(version)
        raise Unavailable(f"{push.route.path} kept changing while the push was being checked")

    async def _receive_pack(
        self, version: Version, pack: AsyncIterator[bytes], pack_check: PackCheck | PartialPackCheck
    ) -> tuple[Version, dict[bytes, Tip]]:
        try:
            return await pack_check.receive(version, self._context.space_check.while_there_is_room(pack))
        except GitFailed as failure:
            if failure.blames_stored_pack:
                raise self._context.suspects.report(version.record) from None
            raise


async def _allowed_part(
    version: Version, objects: IncomingObjects, policy_result: PolicyResult, folder: Path
) -> NewPack | None:
    if not (objects.packs and (tips := policy_result.allowed_tips)):
        return None
    if not policy_result.refusals:
        return objects.packs[0]
    return await objects.pack_for(tips, (ref.oid for _, ref in version.refs.under()), folder)


async def _send(push: PendingPush, new: NewPack | None, sent: Pack | None) -> Pack | None:
    """Gives the proposal this pack, in place of the one that it was `sent` for an earlier check."""
    if new and new.pack is sent:
        return sent
    for file in sent.files.values() if sent else ():
        push.proposal.drop_inline(file)
    return (await push.proposal.send_packs_to_majority([new]))[0] if new else None


def _may_be_small(push: PendingPush, record: Repository) -> bool:
    return (
        push.request.has_pack
        and len(push.request.commands) <= _MAX_SMALL_COMMANDS
        and not (push.lfs or record.origin or record.protection.read_only or record.rules.reads_objects)
        and not policy.requires_lfs_objects(record)
    )
