"""Group commit: pushes that wait for one repository are checked in order and proposed together."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import structlog
from msgspec.structs import replace

from millpond.cluster.errors import MillpondError
from millpond.cluster.git.push import PushRequest
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state.decisions import Decision, Undecided
from millpond.cluster.state.entries import Push
from millpond.cluster.state.records import Pack, Repository
from millpond.node.consensus.proposer import Proposal, Proposer
from millpond.node.git.quarantine import Tip
from millpond.node.git.refs import RefTable
from millpond.node.replicas.applier import Applier, Version
from millpond.node.storage import disk
from millpond.node.writes.batch_index import BatchIndexer
from millpond.node.writes.ref_rules import RefPlan, plan_push

log = structlog.get_logger()

_DISK_TIMEOUT = 30.0
_MAX_COMMANDS_ON_LOOP = 50


@dataclass(eq=False)
class QueuedPush:
    """Either its objects are in order and its pack is attached to its proposal, or it is `unchecked`."""

    route: GitRequest
    request: PushRequest
    proposal: Proposal
    checked_against: Repository
    tips: Mapping[bytes, Tip]
    pack: Pack | None = None
    unchecked: bytes | None = None
    """A small pack, to be checked with others. The tips are then only what it must turn out to have."""
    barred: Mapping[bytes, str] = field(default_factory=dict)
    decision: asyncio.Future[Decision] = field(default_factory=asyncio.Future)


@dataclass
class _Batch:
    """Each entry names the refs that the one before it leaves, so none can be accepted out of turn."""

    refs: RefTable
    head: bytes
    proposed: dict[QueuedPush, asyncio.Future[Decision]] = field(default_factory=dict)

    def submit(self, push: QueuedPush, plan: RefPlan, command: Push) -> None:
        self.proposed[push] = push.proposal.submit(command)
        if command.refs:
            push.proposal.detach(command.refs)
        self.refs, self.head = plan.refs, plan.head


class PushQueue:
    def __init__(
        self,
        node: str,
        applier: Applier,
        proposer: Proposer,
        batch_indexer: BatchIndexer,
        background: Background,
    ) -> None:
        self._applier, self._proposer, self._background = applier, proposer, background
        self._node, self._batch_indexer = node, batch_indexer
        self._waiting: dict[int, list[QueuedPush]] = {}

    async def commit(self, push: QueuedPush) -> Decision:
        """A push that comes back undecided must be checked again, alone."""
        repository_id = push.route.repository_id
        if repository_id not in self._waiting:
            self._waiting[repository_id] = []
            self._background.spawn(self._drain(repository_id))
        self._waiting[repository_id].append(push)
        try:
            return await push.decision
        except asyncio.CancelledError:
            log.info("push given up by its sender", repository=push.route.path, request=push.route.request_id)
            raise

    async def _drain(self, repository_id: int) -> None:
        while self._waiting[repository_id]:
            async with self._proposer.turn(repository_id):
                pushes: list[QueuedPush] = []
                unsettled: Undecided | Exception = Undecided("not_proposed")
                try:
                    try:
                        version = await self._applier.version(repository_id, _DISK_TIMEOUT)
                    finally:
                        # Only now, so that those that came during the wait go too.
                        pushes, self._waiting[repository_id] = self._waiting[repository_id], []
                    await self._commit_all(version, pushes)
                except Exception as error:
                    unsettled = error
                for push in pushes:
                    _settle(push, unsettled)
        del self._waiting[repository_id]

    async def _commit_all(self, version: Version, pushes: Sequence[QueuedPush]) -> None:
        batch = _Batch(version.refs, version.record.head)
        if unchecked := [push for push in pushes if push.unchecked]:
            # Each is then checked alone, and meets any lasting fault there.
            with suppress(MillpondError, OSError):
                await self._propose_jointly(batch, version, unchecked)
        for push in pushes:
            if not push.unchecked:
                try:
                    batch.submit(push, *await self._prepare(batch, push))
                except Exception as error:
                    _settle(push, error)
        outcomes = await asyncio.gather(*batch.proposed.values(), return_exceptions=True)
        for push, outcome in zip(batch.proposed, outcomes, strict=True):
            _settle(push, outcome)

    async def _propose_jointly(self, batch: _Batch, version: Version, pushes: Sequence[QueuedPush]) -> None:
        def choose() -> list[QueuedPush]:
            return _sure_to_pass(version, pushes)

        chosen = await blocking(choose) if version.refs.is_due_for_a_pass else choose()
        if not chosen:
            return
        packs, commits = [push.unchecked or b"" for push in chosen], {oid for p in chosen for oid in p.tips}
        async with self._batch_indexer.pack_of(version, packs, commits) as new:
            if new is None:
                return
            carrier, before, prepared = chosen[0], batch, []
            (carrier.pack,) = await carrier.proposal.attach_packs([new])
            for push in chosen:
                plan, command = await self._prepare(before, push, None if push is carrier else new.pack.name)
                prepared.append((push, plan, command))
                before = _Batch(plan.refs, plan.head)
            await failpoint("pushes-joined", self._node)
            # All or none, or the pack would bring the objects of a push that was given up.
            if all(push.proposal.is_open for push in chosen):
                for push, plan, command in prepared:
                    batch.submit(push, plan, command)

    async def _prepare(
        self, batch: _Batch, push: QueuedPush, needs_pack: str | None = None
    ) -> tuple[RefPlan, Push]:
        request, record, refs, head = push.request, push.checked_against, batch.refs, batch.head

        def think() -> tuple[RefPlan, bytes]:
            plan = plan_push(
                refs, head, request.commands, push.tips, atomic=request.atomic, barred=push.barred
            )
            return plan, codec.encode_updates(plan.updates)

        is_small = len(request.commands) <= _MAX_COMMANDS_ON_LOOP and not refs.is_due_for_a_pass
        plan, transaction = think() if is_small else await blocking(think)
        file = disk.identify(transaction) if plan.updates else None
        await failpoint("push-planned", self._node)
        if file:
            await push.proposal.attach({file: transaction})
        return plan, Push(
            repository_id=record.id,
            checksum_before=refs.checksum,
            pruned_at=record.pruned_at,
            configured_at=record.configured_at,
            outcome=replace(plan.outcome, receipt=request.receipt),
            checksum=plan.refs.checksum,
            refs=file,
            pack=push.pack if any(update.new for update in plan.updates) else None,
            head=plan.head if plan.head != head else None,
            actor=push.route.actor,
            options=request.options,
            needs_pack=needs_pack,
            events=len(plan.updates),
        )


def _sure_to_pass(version: Version, pushes: Sequence[QueuedPush]) -> list[QueuedPush]:
    """A refused push leaves nothing behind, so its objects must not get into a pack with those of others."""
    record, refs, head, chosen = version.record, version.refs, version.record.head, []
    for push in pushes:
        seen, commands = push.checked_against, push.request.commands
        is_current = (seen.pruned_at, seen.configured_at) == (record.pruned_at, record.configured_at)
        if is_current and push.proposal.is_open and not push.proposal.earlier_result:
            plan = plan_push(refs, head, commands, push.tips, atomic=True)
            if len(plan.updates) == len(commands):
                chosen.append(push)
                refs, head = plan.refs, plan.head
    return chosen


def _settle(push: QueuedPush, outcome: Decision | BaseException) -> None:
    if push.decision.done():
        return
    if isinstance(outcome, BaseException):
        push.decision.set_exception(outcome)
    else:
        push.decision.set_result(outcome)
