"""Checks a pack that is pushed to a partial repository. What it refers to must be stored, or promised."""

import os
from collections.abc import AsyncIterator, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.rejections import MISSING_LINK
from millpond.node.git.ids import Ids
from millpond.node.git.partial_quarantine import PartialQuarantine
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.git.quarantine import BadPack, Tip
from millpond.node.partial.lazy_fetch import LazyFetcher
from millpond.node.replicas.applier import Version

_CHUNK = 256 * 1024


@dataclass(frozen=True)
class PartialPackCheck:
    """The counterpart of `PackCheck`, which documents the methods' results."""

    lazy_fetcher: LazyFetcher
    quarantine: PartialQuarantine
    new_ids: Collection[bytes]
    bases: Collection[bytes]
    """The ids of the pack's delta bases. The collection fills as the pack is read."""

    async def receive(self, version: Version, pack: AsyncIterator[bytes]) -> tuple[Version, dict[bytes, Tip]]:
        """A blob is loaded only if its contents are needed: as a delta's base, or as a ref's target."""
        views, quarantine = self.lazy_fetcher.views, self.quarantine
        with self.lazy_fetcher.scratch.nameless_file() as copy:
            async for chunk in pack:
                await blocking(copy.write, chunk)
            await blocking(copy.flush)
            try:
                async with views.shared(version) as view:
                    await quarantine.receive(view, _chunks_of(copy))
            except BadPack as fault:
                if "unresolved delta" not in str(fault):
                    raise
                version = await self.lazy_fetcher.provide(version, self.bases)
                async with views.shared(version) as view:
                    await quarantine.receive(view, _chunks_of(copy))
        async with views.shared(version) as view:
            targets = await quarantine.absent_among(view, [*self.new_ids, *await quarantine.tagged(view)])
        version = await self.lazy_fetcher.provide(version, targets)
        return version, await self.check_again(version)

    async def check_again(self, version: Version) -> dict[bytes, Tip]:
        """This never asks the origin."""
        async with self.lazy_fetcher.views.shared(version) as view:
            await self._require_stored_or_promised(version, view)
            return await self.quarantine.find_tips(view, self.new_ids)

    async def _require_stored_or_promised(self, version: Version, view: Path) -> None:
        absent = (
            await self.quarantine.absent(view, [*self.new_ids, *self.bases])
            if self.quarantine.received
            else Ids()
        )
        packs = version.packs_with_pool
        if unknown := await blocking(PromisedBlobs.of(view, packs).leave_out, absent):
            raise BadPack(
                f"{MISSING_LINK}, and that the origin has not promised ({next(iter(unknown)).decode()})"
            )
        await self.quarantine.check_without(view, absent)


async def _chunks_of(file: IO[bytes]) -> AsyncIterator[bytes]:
    at = 0
    while chunk := await blocking(os.pread, file.fileno(), _CHUNK, at):
        at += len(chunk)
        yield chunk
