"""Rewrites a private repository's packs to what its refs reach, before they become public."""

from collections.abc import Iterable

from millpond.cluster.gates import gate
from millpond.cluster.state.records import Pack
from millpond.node.git import packing
from millpond.node.git.command import Git
from millpond.node.git.refs import Ref
from millpond.node.replicas.applier import Version
from millpond.node.replicas.views import Views
from millpond.node.writes.proposer import Proposal


def _tips(refs: Iterable[tuple[bytes, Ref]]) -> set[bytes]:
    return {ref.oid for _, ref in refs}


class Publisher:
    """The packs that it returns are already attached to the proposal."""

    def __init__(self, node: str, git: Git, views: Views) -> None:
        self._node, self._git, self._views = node, git, views

    async def rewrite(self, proposal: Proposal, version: Version, *prefixes: bytes) -> tuple[Pack, ...]:
        async with self._views.private(version) as work:
            tips = _tips(version.refs.under_each(*prefixes))
            packs = await proposal.attach_packs(await packing.pack_reachable(self._git, work, tips))
        await gate("rewritten", self._node)
        return packs

    async def top_up(
        self, proposal: Proposal, rewritten: Version, version: Version
    ) -> tuple[Pack, ...] | None:
        """What pushes have added since a rewrite. None if they dropped something that the rewrite holds."""
        if version.record.pruned_at != rewritten.record.pruned_at:
            return None
        if version.record.checksum == rewritten.record.checksum:
            return ()
        before, now = _tips(rewritten.refs.under()), _tips(version.refs.under())
        async with self._views.private(version) as work:
            if not await packing.reaches(self._git, work, now, before - now):
                return None
            return await proposal.attach_packs(
                await packing.pack_reachable(self._git, work, now - before, before)
            )
