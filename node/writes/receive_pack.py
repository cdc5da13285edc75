"""A push, on the leader: from the client's bytes to its report."""

import hashlib
from collections.abc import AsyncIterable, AsyncIterator

from millpond.cluster.errors import Unavailable
from millpond.cluster.git import pktline
from millpond.cluster.git.push import PushRequest, read_push
from millpond.cluster.git.refnames import TAGS
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.state import rejections
from millpond.cluster.state.decisions import Undecided
from millpond.cluster.state.entries import RefusePack, RequestResult
from millpond.cluster.state.records import Repository
from millpond.node.admission import Admission
from millpond.node.consensus.proposer import Proposal, Proposer, unless_refused
from millpond.node.consensus.route_check import RouteCheck
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.partial_quarantine import PartialQuarantine
from millpond.node.git.quarantine import BadPack, Quarantine, Tip, peek
from millpond.node.partial.lazy_fetch import LazyFetcher
from millpond.node.partial.pushes import PartialPush
from millpond.node.replicas.applier import Version
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import Scratch
from millpond.node.writes import batch_index, protection
from millpond.node.writes.pack_limits import ObjectSizes, within_limits
from millpond.node.writes.push_queue import PushQueue, QueuedPush
from millpond.node.writes.ref_rules import refusals_in

_MAX_CHECKS = 20
_MAX_BATCH_COMMANDS = 4


class ReceivePack:
    def __init__(
        self,
        node: str,
        git: Git,
        scratch: Scratch,
        route_check: RouteCheck,
        views: Views,
        proposer: Proposer,
        queue: PushQueue,
        admission: Admission,
        lazy_fetcher: LazyFetcher,
    ) -> None:
        self._lazy_fetcher = lazy_fetcher
        self._node, self._git, self._scratch, self._route_check = node, git, scratch, route_check
        self._views, self._proposer, self._queue, self._admission = views, proposer, queue, admission

    async def receive(self, route: GitRequest, body: AsyncIterable[bytes]) -> bytes:
        async with self._admission.slot(route), self._proposer.proposal(route.request_id) as proposal:
            reader = pktline.PacketReader(body)
            request = await read_push(reader, route.limits.max_refs_per_push)
            if not request.commands:
                return b""
            result = proposal.earlier_result or await self.decide(route, request, reader.rest(), proposal)
        await failpoint("push-committed", self._node)

        outcome = unless_refused(result).push
        assert outcome is not None
        if reason := outcome.unpack_error:
            return request.report(["the pack was refused"] * len(request.commands), unpack=reason)
        return request.report(refusals_in(outcome, len(request.commands)))

    async def decide(
        self, route: GitRequest, request: PushRequest, pack: AsyncIterator[bytes], proposal: Proposal
    ) -> RequestResult:
        try:
            return await self._admit(route, request, pack, proposal)
        except BadPack as fault:
            reason = str(fault)
        if request.shallow and rejections.code_of(reason) == "missing_link":
            reason += "; this clone is shallow, so run 'git fetch --unshallow' first"
        proposal.inline.clear()
        decision = await proposal.submit(RefusePack(route.repository_id, reason))
        if isinstance(decision, Undecided):
            raise Unavailable("the leader changed while the pack was being checked")
        return decision

    async def _admit(
        self, route: GitRequest, request: PushRequest, pack: AsyncIterator[bytes], proposal: Proposal
    ) -> RequestResult:
        version = await self._route_check.for_write(route)
        object_format = version.record.object_format
        if request.id_length != 2 * hashlib.new(object_format).digest_size:
            raise BadPack(f"{route.path} uses {object_format} object ids, and this push does not")
        oids = {command.new for command in request.commands if command.new}
        is_partial, room = version.record.origin is not None, self._route_check.room_in(version.record)
        sizes = ObjectSizes(route.limits.max_object_size, object_format, notes_bases=is_partial)
        pack = within_limits(
            pack, sizes, room, rejections.over_quota(version.record) if room is not None else ""
        )
        # Each push is held to the quota by itself, so it cannot share a pack.
        if room is None and not is_partial and self._should_batch(route, request, version.record):
            start, pack = await peek(pack, batch_index.MAX_PACK)
            if batch_index.can_be_joined(start, object_format):
                await self._route_check.require_room()
                tips = dict.fromkeys(oids, Tip("commit"))
                push = QueuedPush(route, request, proposal, version.record, tips, unchecked=start)
                decision = await self._queue.commit(push)
                if isinstance(decision, RequestResult):
                    return decision
                proposal.inline.clear()
                version = await self._route_check.for_write(route)
        return await self._admit_alone(route, request, pack, proposal, version, oids, sizes.bases)

    def _should_batch(self, route: GitRequest, request: PushRequest, record: Repository) -> bool:
        """Whether it is worth checking with others. A tag is likely to name something other than a commit."""
        return (
            self._admission.running_in(route.repository_id) > 1
            and len(request.commands) <= _MAX_BATCH_COMMANDS
            and all(command.new and not command.name.startswith(TAGS) for command in request.commands)
            and not (record.protection.read_only or protection.guarded(record, request.commands))
        )

    async def _admit_alone(
        self,
        route: GitRequest,
        request: PushRequest,
        pack: AsyncIterator[bytes],
        proposal: Proposal,
        version: Version,
        oids: set[bytes],
        bases: set[bytes] | None,
    ) -> RequestResult:
        object_format, pack = version.record.object_format, self._route_check.while_there_is_room(pack)
        async with self._scratch.folder("quarantine", wait=False) as folder:
            quarantine, partial, tips = Quarantine(self._git, folder, object_format), None, {}
            if bases is not None:
                quarantine = PartialQuarantine(self._git, folder, object_format)
                partial = PartialPush(self._lazy_fetcher, quarantine, oids, bases)
            is_read_only = version.record.protection.read_only
            if request.has_pack and not is_read_only:
                try:
                    version = await partial.receive(version, pack) if partial else version
                    async with self._views.shared(version) as view:
                        await (partial.check(version, view) if partial else quarantine.receive(view, pack))
                        tips = await quarantine.find_tips(view, oids)
                except GitFailed as failure:
                    raise (
                        self._route_check.suspect(version) if failure.blames_stored_pack else failure
                    ) from None
            (checked_pack,) = (
                await proposal.attach_packs([quarantine.received]) if quarantine.received else [None]
            )
            await failpoint("push-checked", self._node)

            for _ in range(_MAX_CHECKS):
                barred = await self._barred(version, request, quarantine)
                push = QueuedPush(route, request, proposal, version.record, tips, checked_pack, barred=barred)
                decision = await self._queue.commit(push)
                if isinstance(decision, RequestResult):
                    return decision
                if is_read_only:
                    # Its pack has not been read, so the router must send it again.
                    break
                checked, version = version.record, await self._route_check.for_write(route)
                if version.record.pruned_at != checked.pruned_at:
                    async with self._views.shared(version) as view:
                        await (partial.check(version, view) if partial else quarantine.check_again(view))
                        tips = await quarantine.find_tips(view, oids)
        raise Unavailable(f"{route.path} kept changing while the push was being checked")

    async def _barred(
        self, version: Version, request: PushRequest, quarantine: Quarantine
    ) -> dict[bytes, str]:
        # Each question starts a process, and refs that move together often take the same step.
        forward: dict[tuple[bytes, bytes], bool] = {}

        async def is_ancestor(old: bytes, new: bytes) -> bool:
            if (old, new) not in forward:
                async with self._views.shared(version) as view:
                    forward[old, new] = await quarantine.is_ancestor(view, old, new)
            return forward[old, new]

        return await protection.barred(version.record, request.commands, is_ancestor)
