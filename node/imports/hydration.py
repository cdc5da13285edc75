"""On the leader: loads all that a partial repository needs, and makes it an ordinary one."""

from dataclasses import dataclass

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.imports import Outcome
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.node.consensus.proposer import was_accepted
from millpond.node.git.command import GitFailed
from millpond.node.git.partial_repack import PartialRepacker
from millpond.node.git.repack import Incomplete
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.imports.long_operations import ProgressMeter
from millpond.node.partial.lazy_fetch import BATCH, LazyFetcher
from millpond.node.replicas.applier import Version
from millpond.node.writes.rewrite import Hydrate, Rewriter

_MAX_TRIES = 3


@dataclass(frozen=True)
class Hydration:
    lazy_fetcher: LazyFetcher
    rewriter: Rewriter
    optimizer: Optimizer

    async def hydrate(self, repository_id: int, meter: ProgressMeter) -> Outcome:
        """A push or a sync may come to need another blob meanwhile, and that takes another try."""
        route_check, proposer, fault = (
            self.lazy_fetcher.route_check,
            self.lazy_fetcher.proposer,
            "it kept changing",
        )
        for _ in range(_MAX_TRIES):
            async with proposer.proposal(None):
                await self.lazy_fetcher.group.read_barrier()
                version = await route_check.existing(repository_id)
            if version.record.origin is None:
                return Outcome()
            await self._load_all(version, meter)
            meter.step = f"repacking {version.record.path}"
            await route_check.require_room()
            try:
                async with (
                    self.optimizer.repack_lock(repository_id),
                    proposer.proposal(None) as proposal,
                    self.rewriter.rewrite(proposal, repository_id, Hydrate()) as contents,
                ):
                    if contents and was_accepted(await proposal.submit(e.Hydrate(repository_id, contents))):
                        return Outcome()
            except (GitFailed, Incomplete) as error:
                fault = str(error)
        raise Conflict(f"{version.record.path} stays partial: {fault}")

    async def _load_all(self, version: Version, meter: ProgressMeter) -> None:
        meter.step = f"loading the blobs of {version.record.path}"
        async with self.rewriter.repacker(version) as shop:
            assert isinstance(shop, PartialRepacker)
            absent = await shop.absent(
                {ref.oid for _, ref in version.refs.under()}, version.record.non_promisor_packs
            )
        meter.items_total += await blocking(lambda: sum(1 for _ in absent))
        async for batch in absent.batches(BATCH):
            version = await self.lazy_fetcher.provide(version, batch)
            meter.items_done += len(batch)
