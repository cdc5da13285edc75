"""Group commit: pushes that wait for one repository are checked in order and proposed together."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import structlog
from msgspec.structs import replace

from millpond.cluster.errors import MillpondError
from millpond.cluster.git.push import PushRequest
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state.decisions import Decision, Undecided
from millpond.cluster.state.entries import Push
from millpond.cluster.state.records import Pack, Repository
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git.refs import RefTable
from millpond.node.git.small_packs.check import CheckedPack
from millpond.node.git.small_packs.encoding import ENTRY_OVERHEAD, Entry, write_pack
from millpond.node.git.small_packs.hashing import NeedsGit
from millpond.node.git.small_packs.joining import joined
from millpond.node.replicas.applier import Version
from millpond.node.storage import disk
from millpond.node.storage.lfs_index import NewIndex
from millpond.node.writes import policy
from millpond.node.writes.policy import PolicyResult
from millpond.node.writes.ref_plan import RefPlan

log = structlog.get_logger()

_DISK_TIMEOUT = 30.0
_MAX_COMMANDS_ON_LOOP = 50
_MAX_BATCH_BYTES = 112 * 1024
"""A batch's pack and index ride in one entry, with room left for its ref transaction."""


@dataclass(frozen=True)
class PendingPush:
    """A push, or an API write in the form of one, whose outcome is not in the log yet."""

    kind: policy.WriteKind
    route: GitRequest
    request: PushRequest
    proposal: Proposal
    lfs: NewIndex | None = None
    """What a merge brings. The proposal has staged it."""

    @property
    def new_ids(self) -> set[bytes]:
        return {command.new for command in self.request.commands if command.new}


@dataclass(eq=False)
class _Queued:
    """Its objects are sound, and the policy has been asked."""

    push: PendingPush
    checked_against: Repository
    """The log rejects the entry if this record's `pruned_at` or `configured_at` has changed."""
    policy_result: PolicyResult
    pack: Pack | None = None
    """The pack with its objects. Its proposal has it, or else the first proposal of its batch."""
    entries: Sequence[Entry] = ()
    """Of a small push. The queue makes `pack` of these, together with those of other small pushes."""
    decision: asyncio.Future[Decision] = field(default_factory=asyncio.Future, init=False)

    def fits(self, record: Repository) -> bool:
        """Whether the log will accept its entry, if the refs are as planned."""
        seen, proposal = self.checked_against, self.push.proposal
        is_current = (seen.pruned_at, seen.configured_at) == (record.pruned_at, record.configured_at)
        return is_current and proposal.is_open and not proposal.earlier_result


@dataclass
class _Chain:
    """Entries that are proposed together. Each expects the refs that the one before it produces."""

    refs: RefTable
    head: bytes
    proposed: dict[_Queued, asyncio.Future[Decision]] = field(default_factory=dict)

    def submit(self, queued: _Queued, plan: RefPlan, command: Push) -> None:
        proposal = queued.push.proposal
        self.proposed[queued] = proposal.submit(command)
        if command.refs:
            proposal.drop_inline(command.refs)
        self.refs, self.head = plan.refs, plan.head


class PushQueue:
    """A repository is in `_waiting` exactly while one task is draining its queue."""

    def __init__(self, context: SetContext) -> None:
        self._node = context.node
        self._applier = context.applier
        self._proposer = context.proposer
        self._background = context.background
        self._waiting: dict[int, list[_Queued]] = {}

    async def commit(
        self, push: PendingPush, checked_against: Repository, policy_result: PolicyResult, pack: Pack | None
    ) -> Decision:
        """A push that comes back undecided must be checked again, since the repository has changed."""
        return await self._enqueue(_Queued(push, checked_against, policy_result, pack))

    async def commit_small(
        self, push: PendingPush, checked_against: Repository, policy_result: PolicyResult, pack: CheckedPack
    ) -> tuple[Decision, bool]:
        """The same, for objects that are in no file yet. Also whether the repository surely has them now."""
        queued = _Queued(push, checked_against, policy_result, entries=pack.entries)
        decision = await self._enqueue(queued)
        record = self._applier.state.repositories.records.get(checked_against.id)
        return decision, record is not None and queued.pack in record.packs

    async def _enqueue(self, queued: _Queued) -> Decision:
        route = queued.push.route
        if route.repository_id not in self._waiting:
            self._waiting[route.repository_id] = []
            self._background.spawn(self._drain(route.repository_id))
        self._waiting[route.repository_id].append(queued)
        try:
            await failpoint(f"push-queued-{len(self._waiting[route.repository_id])}", self._node)
            return await queued.decision
        except asyncio.CancelledError:
            log.info("push given up by its sender", repository=route.path, request=route.request_id)
            raise

    async def _drain(self, repository_id: int) -> None:
        while self._waiting[repository_id]:
            async with self._proposer.write_lock(repository_id):
                taken: list[_Queued] = []
                unsettled: Undecided | Exception = Undecided("not_proposed")
                try:
                    try:
                        version = self._applier.version_in_memory(repository_id)
                        version = version or await self._applier.version(repository_id, _DISK_TIMEOUT)
                    finally:
                        # Only now, so that pushes which came during the wait are included.
                        taken = self._waiting[repository_id]
                        self._waiting[repository_id] = []
                    await self._commit_all(version, taken)
                except Exception as error:
                    unsettled = error
                for queued in taken:
                    _settle(queued, unsettled)
        del self._waiting[repository_id]

    async def _commit_all(self, version: Version, taken: Sequence[_Queued]) -> None:
        chain = _Chain(version.refs, version.record.head)
        for batch in _batches(version.record, [queued for queued in taken if queued.entries]):
            # After a failure git checks each alone, and any lasting fault is reported from there.
            with suppress(MillpondError, OSError, NeedsGit):
                await self._propose_batch(chain, version.record, batch)
        for queued in taken:
            if not queued.entries:
                try:
                    chain.submit(queued, *await self._prepare(chain, queued))
                except Exception as error:
                    _settle(queued, error)
        self._applier.expect_refs(version.record.id, chain.refs)
        for queued, proposed in chain.proposed.items():
            try:
                _settle(queued, await proposed)
            except MillpondError as error:
                _settle(queued, error)

    async def _propose_batch(self, chain: _Chain, record: Repository, batch: Sequence[_Queued]) -> None:
        """All or none, or the shared pack would store the objects of a push that was given up."""
        before, prepared = chain, []
        for queued in batch:
            if queued.fits(record):
                plan, command = await self._prepare(before, queued)
                prepared.append((queued, plan, command))
                before = _Chain(plan.refs, plan.head)
        if len(prepared) > 1:
            await failpoint("pushes-joined", self._node)
        storing = [queued for queued, plan, _ in prepared if any(update.new for update in plan.updates)]
        pack = None
        if storing:
            pack, contents = write_pack(joined(queued.entries for queued in storing), record.object_format)
            await storing[0].push.proposal.send_to_majority(contents)
        if all(queued.fits(record) for queued, _, _ in prepared):
            for queued, plan, command in prepared:
                # The first entry brings the pack, and the others name it.
                if pack and queued is storing[0]:
                    command = replace(command, pack=pack)
                elif pack and queued in storing:
                    command = replace(command, needs_pack=pack.name)
                chain.submit(queued, plan, command)
            for queued in storing:
                queued.pack = pack

    async def _prepare(self, chain: _Chain, queued: _Queued) -> tuple[RefPlan, Push]:
        """The log command for a push that follows the chain's last."""
        policy_result = queued.policy_result
        push, record = queued.push, queued.checked_against
        refs, head = chain.refs, chain.head

        def plan_and_encode() -> tuple[RefPlan, bytes]:
            plan = policy_result.plan(refs, head, atomic=push.request.atomic)
            return plan, codec.encode_updates(plan.updates)

        is_small = len(policy_result.commands) <= _MAX_COMMANDS_ON_LOOP and not refs.may_copy_on_change
        plan, transaction = plan_and_encode() if is_small else await blocking(plan_and_encode)
        file = disk.identify(transaction) if plan.updates else None
        await failpoint("push-planned", self._node)
        if file:
            await push.proposal.send_to_majority({file: transaction})
        return plan, Push(
            repository_id=record.id,
            checksum_before=refs.checksum,
            pruned_at=record.pruned_at,
            configured_at=record.configured_at,
            outcome=replace(plan.outcome, receipt=push.request.receipt, notice=policy_result.notice),
            checksum=plan.refs.checksum,
            refs=file,
            pack=queued.pack if any(update.new for update in plan.updates) else None,
            head=plan.head if plan.head != head else None,
            actor=push.route.actor,
            options=push.request.options,
            events=len(plan.updates),
            lfs=push.lfs.index if push.lfs and plan.updates else None,
        )


def _batches(record: Repository, small: Sequence[_Queued]) -> list[list[_Queued]]:
    """The pushes that share a pack. A quota applies to each push by itself."""
    batches: list[list[_Queued]] = []
    room = 0
    for queued in small:
        size = sum(len(entry.deflated) + ENTRY_OVERHEAD for entry in queued.entries)
        if size > room or record.quota:
            batches.append([])
            room = _MAX_BATCH_BYTES
        batches[-1].append(queued)
        room -= size
    return batches


def _settle(queued: _Queued, outcome: Decision | BaseException) -> None:
    if queued.decision.done():
        return
    if isinstance(outcome, BaseException):
        queued.decision.set_exception(outcome)
    else:
        queued.decision.set_result(outcome)
