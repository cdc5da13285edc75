"""A write that comes through the API. It is made into a push here, and then goes the way of any other."""

import hashlib
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass

from millpond.cluster.errors import Conflict, Forbidden, InvalidRequest, MillpondError
from millpond.cluster.gates import gate
from millpond.cluster.git.push import Command, PushRequest
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.state.entries import PushOutcome, Verdict
from millpond.node.access import Access
from millpond.node.admission import Admission
from millpond.node.git.quarantine import empty_pack
from millpond.node.replicas.applier import Version
from millpond.node.writes import guards
from millpond.node.writes.proposer import Proposal, Proposer, unless_refused
from millpond.node.writes.receive_pack import ReceivePack
from millpond.node.writes.ref_rules import REFUSED_WITH_OTHERS, refusals_in

_MOST_NAMED = 20


@dataclass(frozen=True)
class Edit:
    """Its commands pass all together, or not at all."""

    commands: Sequence[Command]
    receipt: bytes = b""
    """A few bytes from which the answer can be made, for a repeat too."""
    pack: AsyncIterator[bytes] | None = None
    options: tuple[bytes, ...] = ()


Author = Callable[[Version], AbstractAsyncContextManager[Edit]]


@dataclass(frozen=True)
class Edits:
    node: str
    access: Access
    proposer: Proposer
    receive_pack: ReceivePack
    admission: Admission

    async def carry_out(self, route: GitRequest, names: Sequence[bytes], author: Author) -> bytes:
        """Return the receipt. `names` are the refs of the edit's commands, for the words of a refusal."""
        async with self.admission.slot(route), self.proposer.proposal(route.request_id) as proposal:
            verdict = proposal.earlier_verdict or await self._attempt(route, proposal, author)
        await gate("push-committed", self.node)
        outcome = unless_refused(verdict).push
        assert outcome is not None
        if outcome.unpack_error:
            raise InvalidRequest(outcome.unpack_error)
        if outcome.reasons:
            raise _refusal(route, names, outcome)
        return outcome.receipt

    async def _attempt(self, route: GitRequest, proposal: Proposal, author: Author) -> Verdict:
        try:
            version = await self.access.for_write(route)
            guards.require_writable(version.record)
            object_format = version.record.object_format
            async with author(version) as edit:
                width = 2 * hashlib.new(object_format).digest_size
                request = PushRequest(
                    tuple(edit.commands), frozenset([b"atomic"]), edit.options, width, False, edit.receipt
                )
                pack = edit.pack or _once(empty_pack(object_format))
                return await self.receive_pack.decide(route, request, pack, proposal)
        except MillpondError as error:
            if error.status >= 500:
                raise
            # A refusal is final. It must not come from a deposed leader, or from an earlier try's success.
            await self.access.confirm(route)
            self.proposer.require_lead(proposal.term)
            if proposal.earlier_verdict is None:
                raise
            return proposal.earlier_verdict


def _refusal(route: GitRequest, names: Sequence[bytes], outcome: PushOutcome) -> MillpondError:
    reasons = zip(names, refusals_in(outcome, len(names)), strict=True)
    causes = [f"{printable(name)}: {why}" for name, why in reasons if why not in (None, REFUSED_WITH_OTHERS)]
    more = f"; and {len(causes) - _MOST_NAMED} more" if len(causes) > _MOST_NAMED else ""
    kind = Conflict if guards.REASONS.isdisjoint(outcome.reasons) else Forbidden
    return kind(f"nothing in {route.path} was changed. {'; '.join(causes[:_MOST_NAMED])}{more}")


async def _once(data: bytes) -> AsyncIterator[bytes]:
    yield data
