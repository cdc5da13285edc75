"""Raises a storage set's format level once all its members can read the new one, and holds writes to it."""

import asyncio

import structlog

from millpond.cluster.errors import MillpondError, UpgradePending
from millpond.cluster.rpc import upgrades
from millpond.cluster.rpc.messages import Nothing, Storage
from millpond.cluster.state.entries import RaiseLevel
from millpond.cluster.version import FORMAT_LEVEL
from millpond.node.colleagues import Colleagues
from millpond.node.replicas.applier import Applier
from millpond.node.writes.proposer import Proposer

log = structlog.get_logger()

_ANSWER_TIMEOUT = 2.0


class LevelRaiser:
    def __init__(self, applier: Applier, proposer: Proposer, colleagues: Colleagues) -> None:
        self._applier, self._proposer, self._colleagues = applier, proposer, colleagues

    async def raise_level(self, request: upgrades.RaiseLevel) -> Nothing:
        """Each member is asked now, since one may have gone back to an older release since it was polled."""
        async with self._proposer.proposal(None) as proposal:
            if self._applier.state.level >= FORMAT_LEVEL:
                return Nothing()
            members = [each for each in self._colleagues.storage_set.members if each.id not in request.gone]
            obstacles = await asyncio.gather(*map(self._obstacle, members))
            self._proposer.waits_for = ", ".join(filter(None, obstacles))
            if self._proposer.waits_for:
                raise UpgradePending(
                    f"storage set {request.set_id} stays at format level {self._applier.state.level}: "
                    f"it waits for {self._proposer.waits_for}"
                )
            await proposal.submit(RaiseLevel(FORMAT_LEVEL))
        log.info("raised the format level", set=request.set_id, format_level=FORMAT_LEVEL)
        return Nothing()

    async def _obstacle(self, member: Storage) -> str | None:
        try:
            levels = await self._colleagues.call(member, upgrades.LEVELS, Nothing(), _ANSWER_TIMEOUT)
        except MillpondError:
            # The first release has no such route.
            is_up = self._colleagues.is_connected(member)
            return f"{member.name} ({'not upgraded yet' if is_up else 'down'})"
        if levels.readable < FORMAT_LEVEL:
            return f"{member.name} (not upgraded yet)"
        if levels.allowed < FORMAT_LEVEL:
            return f"{member.name} (held back by its max_format_level)"
        return None
