"""Receives a pushed pack into a quarantine, and checks that its objects are well formed and connected."""

from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass

from millpond.node.git.quarantine import Quarantine, Tip
from millpond.node.replicas.applier import Version
from millpond.node.replicas.views import Views


@dataclass(frozen=True)
class PackCheck:
    """For a repository that stores all its blobs. `PartialPackCheck` has the same methods."""

    views: Views
    quarantine: Quarantine
    new_ids: Collection[bytes]
    """What the push's refs are to point at."""

    async def receive(self, version: Version, pack: AsyncIterator[bytes]) -> tuple[Version, dict[bytes, Tip]]:
        """Return the version that the pack was checked against, and those of `new_ids` that exist."""
        async with self.views.shared(version) as view:
            await self.quarantine.receive(view, pack)
            return version, await self.quarantine.find_tips(view, self.new_ids)

    async def check_again(self, version: Version) -> dict[bytes, Tip]:
        """After a prune, which may have removed an object that the push needs."""
        async with self.views.shared(version) as view:
            await self.quarantine.check_again(view)
            return await self.quarantine.find_tips(view, self.new_ids)
