"""Raises a storage set's format level once all its members can read the new one."""

import asyncio
from typing import NamedTuple

import structlog

from millpond.cluster.errors import MillpondError, UpgradePending
from millpond.cluster.rpc import upgrades
from millpond.cluster.rpc.client import Unreachable
from millpond.cluster.rpc.messages import Nothing, Storage
from millpond.cluster.state.entries import RaiseLevel
from millpond.cluster.version import FORMAT_LEVEL, OLDEST_LEVEL
from millpond.node.consensus.proposer import Proposer
from millpond.node.replicas.applier import Applier
from millpond.node.set_peers import SetPeers

log = structlog.get_logger()

_RESPONSE_TIMEOUT = 2.0


class _Limit(NamedTuple):
    """The highest level that a member lets its set rise to."""

    level: int
    why: str


class LevelRaiser:
    """Runs on the leader, when a router asks."""

    def __init__(self, applier: Applier, proposer: Proposer, set_peers: SetPeers) -> None:
        self._applier = applier
        self._proposer = proposer
        self._set_peers = set_peers

    async def raise_level(self, request: upgrades.RaiseLevel) -> Nothing:
        """Each member is asked now, since one may have gone back to an older release since it was polled."""
        async with self._proposer.proposal(None) as proposal:
            if self._applier.state.level >= FORMAT_LEVEL:
                return Nothing()
            members = self._set_peers.storage_set.members
            limits = await asyncio.gather(*(self._limit(each, each.id in request.gone) for each in members))
            self._proposer.waits_for = waits_for = ", ".join(
                f"{member.name} ({limit.why})"
                for member, limit in zip(members, limits, strict=True)
                if limit.level < FORMAT_LEVEL
            )
            if (level := min(FORMAT_LEVEL, *(each.level for each in limits))) > self._applier.state.level:
                await proposal.submit(RaiseLevel(level))
                log.info("raised the format level", set=request.set_id, format_level=level)
        if waits_for:
            raise UpgradePending(
                f"storage set {request.set_id} stays at format level {self._applier.state.level}: "
                f"it waits for {waits_for}"
            )
        return Nothing()

    async def _limit(self, member: Storage, is_gone: bool) -> _Limit:
        """A member that the router thinks gone still counts if it is up: the router may be cut off."""
        try:
            levels = await self._set_peers.call(member, upgrades.LEVELS, Nothing(), _RESPONSE_TIMEOUT)
        except MillpondError as error:
            # The first release refuses the call, since it has no such endpoint.
            if isinstance(error, Unreachable) and self._set_peers.is_connected(member):
                return _Limit(OLDEST_LEVEL, "not upgraded yet")
            return _Limit(FORMAT_LEVEL if is_gone else OLDEST_LEVEL, "down")
        if levels.allowed < levels.readable:
            return _Limit(levels.allowed, "held back by its max_format_level")
        return _Limit(levels.readable, "not upgraded yet")
