"""Group commit: pushes that wait for one repository are checked in order and proposed together."""

import asyncio
from collections.abc import Mapping
from dataclasses import dataclass, field

import structlog

from millpond.cluster.daemon import Background
from millpond.cluster.gates import gate
from millpond.cluster.git.push import PushRequest
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.state import codec
from millpond.cluster.state.entries import Push, Verdict
from millpond.cluster.state.records import Repository
from millpond.node.git.packs import NewPack
from millpond.node.git.quarantine import Tip
from millpond.node.git.refs import RefTable
from millpond.node.replicas.applier import Applier
from millpond.node.storage import disk
from millpond.node.writes.proposer import Proposal, Proposer
from millpond.node.writes.ref_rules import Plan, plan_push

log = structlog.get_logger()

_DISK_PATIENCE = 30.0
_MAX_COMMANDS_ON_LOOP = 50


@dataclass
class CheckedPush:
    """A push whose objects are in order, and whose pack is attached to its proposal."""

    route: GitRequest
    request: PushRequest
    proposal: Proposal
    pack: NewPack | None
    tips: Mapping[bytes, Tip]
    checked_against: Repository
    verdict: asyncio.Future[Verdict | None] = field(default_factory=asyncio.Future)


class PushQueue:
    def __init__(self, node: str, applier: Applier, proposer: Proposer, background: Background) -> None:
        self._applier, self._proposer, self._background = applier, proposer, background
        self._node = node
        self._waiting: dict[int, list[CheckedPush]] = {}

    async def commit(self, push: CheckedPush) -> Verdict | None:
        """None means that the push must be checked again."""
        repository_id = push.route.repository_id
        if repository_id not in self._waiting:
            self._waiting[repository_id] = []
            self._background.spawn(self._drain(repository_id))
        self._waiting[repository_id].append(push)
        try:
            return await push.verdict
        except asyncio.CancelledError:
            log.info("push given up by its sender", repository=push.route.path, request=push.route.request_id)
            raise

    async def _drain(self, repository_id: int) -> None:
        while self._waiting[repository_id]:
            async with self._proposer.turn(repository_id):
                batch, self._waiting[repository_id] = self._waiting[repository_id], []
                await self._commit_batch(repository_id, batch)
        del self._waiting[repository_id]

    async def _commit_batch(self, repository_id: int, batch: list[CheckedPush]) -> None:
        proposed: list[tuple[CheckedPush, asyncio.Future[Verdict | None]]] = []
        try:
            version = await self._applier.version(repository_id, _DISK_PATIENCE)
        except Exception as error:
            for push in batch:
                _settle(push, error)
            return

        refs, head = version.refs, version.record.head
        for push in batch:
            try:
                plan, command = await self._prepare(push, refs, head)
                proposed.append((push, push.proposal.submit(command)))
                if command.refs:
                    push.proposal.detach(command.refs)
                refs, head = plan.refs, plan.head
            except Exception as error:
                _settle(push, error)
        outcomes = await asyncio.gather(*(future for _, future in proposed), return_exceptions=True)
        for (push, _), outcome in zip(proposed, outcomes, strict=True):
            _settle(push, outcome)

    async def _prepare(self, push: CheckedPush, refs: RefTable, head: bytes) -> tuple[Plan, Push]:
        """Each entry names the refs that the one before it leaves, so none can be accepted out of turn."""
        request, record = push.request, push.checked_against

        def think() -> tuple[Plan, bytes]:
            plan = plan_push(refs, head, request.commands, push.tips, atomic=request.atomic)
            return plan, codec.encode_updates(plan.updates)

        is_small = len(request.commands) <= _MAX_COMMANDS_ON_LOOP and not refs.is_due_for_a_pass
        plan, transaction = think() if is_small else await disk.blocking(think)
        file = disk.identify(transaction) if plan.updates else None
        await gate("push-planned", self._node)
        if file:
            await push.proposal.attach({file: transaction})
        return plan, Push(
            repository_id=record.id,
            checksum_before=refs.checksum,
            pruned_at=record.pruned_at,
            configured_at=record.configured_at,
            outcome=plan.outcome,
            checksum=plan.refs.checksum,
            refs=file,
            pack=push.pack.pack if push.pack and any(update.new for update in plan.updates) else None,
            head=plan.head if plan.head != head else None,
            actor=push.route.actor,
            options=request.options,
        )


def _settle(push: CheckedPush, outcome: Verdict | BaseException | None) -> None:
    if push.verdict.done():
        return
    if isinstance(outcome, BaseException):
        push.verdict.set_exception(outcome)
    else:
        push.verdict.set_result(outcome)
