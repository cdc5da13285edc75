"""Finds out whether this member has applied entries that its set has lost.

That happens when a majority goes back in time and nobody can warn it. Raft itself notices only while the
leader still has the entries in question, and only if no term was used twice.
"""

import asyncio
from contextlib import suppress

from millpond.cluster.errors import MillpondError
from millpond.cluster.raft import Diverged, Group
from millpond.cluster.rpc import recovery
from millpond.cluster.rpc.messages import SetMessage, Storage
from millpond.cluster.runtime.ticks import next_tick
from millpond.cluster.state import codec, term_history
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.machine import State
from millpond.cluster.state.term_history import Term
from millpond.node.replicas.applier import Applier
from millpond.node.set_peers import SetPeers

_INTERVAL = 0.5
_RESPONSE_TIMEOUT = 5.0
_RETIREMENT_TIMEOUT = 2.0


def check_snapshot(state: State, data: bytes) -> None:
    """Raise Diverged if a leader's snapshot lacks something that this member has applied.

    At format level 1 there is no history, so only the records can be compared.
    """
    snapshot, own = codec.decode_snapshot(data), state.repositories.records
    if not term_history.includes(snapshot.history, state.history):
        raise Diverged("the leader's snapshot lacks entries that were committed here")
    for theirs in snapshot.records:
        if (ours := own.get(theirs.id)) and ours.epoch == theirs.epoch:
            is_same_generation = theirs.generation == ours.generation
            if theirs.generation < ours.generation or (
                is_same_generation and theirs.checksum != ours.checksum
            ):
                # Not by its path, since callers who may not see this repository are told why the set stopped.
                raise Diverged(
                    f"the leader's snapshot lacks changes to repository {ours.id} that were committed here"
                )


def final_history(group: Group[Decision], state: State) -> tuple[Term, ...]:
    """The history of a retired set. It is empty unless this member saw the last repository leave."""
    return () if group.has_diverged or state.repositories.records else tuple(state.history)


async def is_accounted_for(state: State, set_peers: SetPeers) -> bool:
    """Whether a set that was retired without this member had all that the member has applied.

    It has no leader left to compare with, so the other members answer. With no answer, or no history as at
    level 1, nobody can tell.
    """

    async def vouches(peer: Storage) -> bool:
        with suppress(MillpondError):
            request = SetMessage(set_peers.set_id)
            theirs = await set_peers.call(peer, recovery.FINAL_HISTORY, request, _RETIREMENT_TIMEOUT)
            return term_history.includes(theirs.terms, state.history)
        return False

    return bool(state.history) and any(await asyncio.gather(*map(vouches, set_peers.nearest_first())))


async def compare_with_each_leader(group: Group[Decision], applier: Applier, set_peers: SetPeers) -> None:
    compared = None
    while not group.failure:
        term = group.term
        leader = group.leader
        own = tuple(applier.state.history)
        if own and leader and not group.is_leader and (term, leader) != compared:
            with suppress(MillpondError):
                request = SetMessage(set_peers.set_id)
                theirs = await set_peers.call(
                    set_peers.member_with_id(leader), recovery.HISTORY, request, _RESPONSE_TIMEOUT
                )
                compared = term, leader
                if not term_history.includes(theirs.terms, own):
                    group.fail(Diverged("the leader's log lacks entries that were committed here"))
        else:
            await group.wait_for_change()
        await next_tick(_INTERVAL)
