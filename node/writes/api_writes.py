"""A write that comes through the API. It is made into a push here, and then goes the way of any other."""

from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from itertools import accumulate

from millpond.cluster.errors import Conflict, Forbidden, InvalidRequest, MillpondError, TooLarge
from millpond.cluster.git.push import PushRequest, RefCommand
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import rejections
from millpond.cluster.state.entries import PushOutcome, RequestResult
from millpond.cluster.state.rejections import require_writable
from millpond.node.consensus.proposer import Proposal, unless_refused
from millpond.node.consensus.route_check import as_seen_by
from millpond.node.context import SetContext
from millpond.node.git.quarantine import empty_pack
from millpond.node.lfs import staging
from millpond.node.replicas.applier import Version
from millpond.node.replicas.revisions import id_length
from millpond.node.storage.lfs_index import NewIndex
from millpond.node.writes.push_queue import PendingPush
from millpond.node.writes.receive_pack import ReceivePack
from millpond.node.writes.ref_plan import refusals_in

# An error must fit in what a router reads of one, however JSON escapes it.
_MAX_CHARACTERS = 30_000


class LostRace(Conflict):
    """Another write, or a prune, got into the log after this write was built and before it was applied."""


@dataclass(frozen=True)
class ApiWrite:
    """Its commands pass all together, or not at all."""

    commands: Sequence[RefCommand]
    receipt: bytes = b""
    """A few bytes from which the response can be made, for a repeat too."""
    pack: AsyncIterator[bytes] | None = None
    options: tuple[bytes, ...] = ()
    lfs: NewIndex | None = None
    """The LFS objects that it brings from another repository in the set."""


WriteBuilder = Callable[[Version], AbstractAsyncContextManager[ApiWrite]]


class ApiWrites:
    """Has the caller's `build` make a write from the current version, and commits it as an atomic push."""

    def __init__(self, context: SetContext, receive_pack: ReceivePack) -> None:
        self._context = context
        self._node = context.node
        self._admissions = context.admissions
        self._suspects = context.suspects
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._receive_pack = receive_pack

    async def run(self, route: GitRequest, names: Sequence[bytes], build: WriteBuilder) -> bytes:
        """Return the receipt. `names` are the refs of the write's commands, for the message of a refusal."""
        if len(names) > (most := route.limits.max_refs_per_push):
            raise TooLarge(
                nothing_changed_message(
                    route, [f"one call may name at most {most:,} refs (max_refs_per_push)"]
                )
            )
        async with self._admissions.pushes.slot(route), self._proposer.proposal(route.request_id) as proposal:
            result = proposal.earlier_result or await self._attempt(route, proposal, build)
        await failpoint("push-committed", self._node)
        outcome = unless_refused(result).push
        assert outcome is not None
        if outcome.unpack_error:
            raise _bad_objects(route, outcome.unpack_error)
        if outcome.reasons:
            raise await blocking(_refusal, route, names, outcome)
        return outcome.receipt

    async def _attempt(self, route: GitRequest, proposal: Proposal, build: WriteBuilder) -> RequestResult:
        try:
            version = await self._route_check.for_write(route)
            require_writable(version.record)
            return await self._push(route, proposal, build, await as_seen_by(route, version))
        except MillpondError as error:
            if error.status >= 500:
                raise
            # A refusal is final. It must not come from a deposed leader, or from an earlier try's success.
            await self._route_check.confirm(route)
            self._proposer.require_lead(proposal.term)
            if proposal.earlier_result is None:
                raise
            return proposal.earlier_result

    async def _push(
        self, route: GitRequest, proposal: Proposal, build: WriteBuilder, version: Version
    ) -> RequestResult:
        object_format = version.record.object_format
        with self._suspects.reporting(version.record):
            async with build(version) as write:
                commands, width = tuple(write.commands), id_length(version)
                request = PushRequest(
                    commands, frozenset([b"atomic"]), write.options, width, False, write.receipt
                )
                pack = write.pack or single_chunk(empty_pack(object_format))
                if write.lfs:
                    await staging.send_to_majority(
                        self._context, proposal, {write.lfs.index.file: write.lfs.data}, {}
                    )
                push = PendingPush("api", route, request, proposal, write.lfs)
                return await self._receive_pack.decide(push, pack)


def nothing_changed_message(route: GitRequest, causes: Sequence[str]) -> str:
    """The message of a refusal, with as many of the causes as fit."""
    named = sum(1 for size in accumulate(len(each) + 2 for each in causes) if size <= _MAX_CHARACTERS)
    more = f"; and {len(causes) - named} more" if named < len(causes) else ""
    return f"nothing in {route.path} was changed: {'; '.join(causes[:named])}{more}"


def _bad_objects(route: GitRequest, reason: str) -> MillpondError:
    message = nothing_changed_message(route, [reason])
    match rejections.code_of(reason):
        case "over_quota" | "object_too_large":
            return TooLarge(message)
        case "missing_link":
            return LostRace(message)
        case _:
            return InvalidRequest(message)


def _refusal(route: GitRequest, names: Sequence[bytes], outcome: PushOutcome) -> MillpondError:
    causes = [
        f"{printable(name)}: {rejections.without_git_advice(why)}"
        for name, why in zip(names, refusals_in(outcome, len(names)), strict=True)
        if why and rejections.code_of(why) != "refused_with_others"
    ]
    codes = {rejections.code_of(why) for why in outcome.reasons}
    if outcome.notice:
        causes.append(f"the check said: {outcome.notice}")
    if "protected" in codes or "rule" in codes:
        return Forbidden(nothing_changed_message(route, causes))
    if "stale_ref" in codes or "missing_tip" in codes:
        return LostRace(nothing_changed_message(route, causes))
    return Conflict(nothing_changed_message(route, causes))


async def single_chunk(data: bytes) -> AsyncIterator[bytes]:
    yield data
