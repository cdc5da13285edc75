"""Group commit: pushes that wait for one repository are checked in order and proposed together."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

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
from millpond.node.git.quarantine import Tip
from millpond.node.git.refs import RefTable
from millpond.node.replicas.applier import Version
from millpond.node.storage import disk
from millpond.node.storage.lfs_index import NewIndex
from millpond.node.writes import policy
from millpond.node.writes.batch_index import BatchIndexer
from millpond.node.writes.policy import PolicyResult, RefChanges
from millpond.node.writes.ref_plan import RefPlan, plan_push

log = structlog.get_logger()

_DISK_TIMEOUT = 30.0
_MAX_COMMANDS_ON_LOOP = 50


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
    push: PendingPush
    checked_against: Repository
    """The log rejects the entry if this record's `pruned_at` or `configured_at` has changed."""
    decision: asyncio.Future[Decision] = field(default_factory=asyncio.Future, init=False)


@dataclass(eq=False)
class _Checked(_Queued):
    """Its objects are sound, the policy has been asked, and its proposal has the pack."""

    policy_result: PolicyResult
    pack: Pack | None


@dataclass(eq=False)
class _Unchecked(_Queued):
    """A small push. The queue indexes its pack together with others, and then asks the policy."""

    pack_data: bytes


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
        self._batch_indexer = BatchIndexer(context.git, context.scratch, context.views)
        self._waiting: dict[int, list[_Queued]] = {}

    async def commit(
        self, push: PendingPush, checked_against: Repository, policy_result: PolicyResult, pack: Pack | None
    ) -> Decision:
        """A push that comes back undecided must be checked again, since the repository has changed."""
        return await self._enqueue(_Checked(push, checked_against, policy_result, pack))

    async def commit_in_batch(
        self, push: PendingPush, checked_against: Repository, pack_data: bytes
    ) -> Decision:
        """A push that comes back undecided did not pass with the others, and must be checked alone."""
        return await self._enqueue(_Unchecked(push, checked_against, pack_data))

    async def _enqueue(self, queued: _Queued) -> Decision:
        route = queued.push.route
        if route.repository_id not in self._waiting:
            self._waiting[route.repository_id] = []
            self._background.spawn(self._drain(route.repository_id))
        self._waiting[route.repository_id].append(queued)
        try:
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
                        version = await self._applier.version(repository_id, _DISK_TIMEOUT)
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
        if unchecked := [queued for queued in taken if isinstance(queued, _Unchecked)]:
            # After a failure each is checked alone, and reports any lasting fault from there.
            with suppress(MillpondError, OSError):
                await self._propose_batch(chain, version, unchecked)
        for queued in taken:
            if isinstance(queued, _Checked):
                try:
                    chain.submit(
                        queued, *await self._prepare(chain, queued, queued.policy_result, queued.pack)
                    )
                except Exception as error:
                    _settle(queued, error)
        outcomes = await asyncio.gather(*chain.proposed.values(), return_exceptions=True)
        for queued, outcome in zip(chain.proposed, outcomes, strict=True):
            _settle(queued, outcome)

    async def _propose_batch(self, chain: _Chain, version: Version, unchecked: Sequence[_Unchecked]) -> None:
        """All or none, or the shared pack would store the objects of a push that was refused or given up."""
        choose = partial(_fitting_the_refs, version, unchecked)
        batch = await blocking(choose) if version.refs.may_copy_on_change else choose()
        if not batch:
            return
        packs = [queued.pack_data for queued in batch]
        commits = {oid for queued in batch for oid in queued.push.new_ids}
        async with self._batch_indexer.index(version, packs, commits) as indexed:
            if indexed is None:
                return
            policy_results = [
                await policy.check(RefChanges(push.kind, version, push.request.commands, indexed.objects))
                for push in (queued.push for queued in batch)
            ]
            if any(policy_result.refusals for policy_result in policy_results):
                return
            # The first entry brings the pack, and the others name it.
            (pack,) = await batch[0].push.proposal.send_packs_to_majority([indexed.pack])
            before, prepared = chain, []
            for queued, policy_result in zip(batch, policy_results, strict=True):
                if queued is batch[0]:
                    plan, command = await self._prepare(before, queued, policy_result, pack)
                else:
                    plan, command = await self._prepare(
                        before, queued, policy_result, None, needs_pack=pack.name
                    )
                prepared.append((queued, plan, command))
                before = _Chain(plan.refs, plan.head)
            await failpoint("pushes-joined", self._node)
            if all(queued.push.proposal.is_open for queued in batch):
                for queued, plan, command in prepared:
                    chain.submit(queued, plan, command)

    async def _prepare(
        self,
        chain: _Chain,
        queued: _Queued,
        policy_result: PolicyResult,
        pack: Pack | None,
        needs_pack: str | None = None,
    ) -> tuple[RefPlan, Push]:
        """The log command for a push that follows the chain's last."""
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
            outcome=replace(plan.outcome, receipt=push.request.receipt),
            checksum=plan.refs.checksum,
            refs=file,
            pack=pack if any(update.new for update in plan.updates) else None,
            head=plan.head if plan.head != head else None,
            actor=push.route.actor,
            options=push.request.options,
            needs_pack=needs_pack,
            events=len(plan.updates),
            lfs=push.lfs.index if push.lfs and plan.updates else None,
        )


def _fitting_the_refs(version: Version, unchecked: Sequence[_Unchecked]) -> list[_Unchecked]:
    """Those whose every command would apply, in this order, provided that their new ids are commits."""
    record = version.record
    refs = version.refs
    head = version.record.head
    fitting = []
    for queued in unchecked:
        push, seen = queued.push, queued.checked_against
        is_current = (seen.pruned_at, seen.configured_at) == (record.pruned_at, record.configured_at)
        if is_current and push.proposal.is_open and not push.proposal.earlier_result:
            commands = push.request.commands
            plan = plan_push(refs, head, commands, dict.fromkeys(push.new_ids, Tip("commit")), atomic=True)
            if len(plan.updates) == len(commands):
                fitting.append(queued)
                refs, head = plan.refs, plan.head
    return fitting


def _settle(queued: _Queued, outcome: Decision | BaseException) -> None:
    if queued.decision.done():
        return
    if isinstance(outcome, BaseException):
        queued.decision.set_exception(outcome)
    else:
        queued.decision.set_result(outcome)
