"""On the leader: loads all that a partial repository needs, and makes it an ordinary one."""

from dataclasses import dataclass

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.imports import Outcome
from millpond.cluster.state import entries as e
from millpond.cluster.threads import blocking
from millpond.node.chores import Meter
from millpond.node.git.command import GitFailed
from millpond.node.git.packing import Incomplete
from millpond.node.git.partial_packing import PartialWorkshop
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.partial.loader import BATCH, Loader
from millpond.node.replicas.applier import Version
from millpond.node.writes.proposer import unless_refused
from millpond.node.writes.rewrite import Hydrate, Rewriter

_MAX_TRIES = 3


@dataclass(frozen=True)
class Hydration:
    loader: Loader
    rewriter: Rewriter
    optimizer: Optimizer

    async def hydrate(self, repository_id: int, meter: Meter) -> Outcome:
        """A push or a sync may come to need another blob meanwhile, and that takes another try."""
        access, proposer, fault = self.loader.access, self.loader.proposer, "it kept changing"
        for _ in range(_MAX_TRIES):
            async with proposer.proposal(None):
                await self.loader.group.read_barrier()
                version = await access.existing(repository_id)
            if version.record.origin is None:
                return Outcome()
            await self._load_all(version, meter)
            meter.step = f"repacking {version.record.path}"
            await access.require_room()
            try:
                async with (
                    self.optimizer.bench(repository_id),
                    proposer.proposal(None) as proposal,
                    self.rewriter.rewrite(proposal, repository_id, Hydrate()) as contents,
                ):
                    if contents and (verdict := await proposal.submit(e.Hydrate(repository_id, contents))):
                        unless_refused(verdict)
                        return Outcome()
            except (GitFailed, Incomplete) as error:
                fault = str(error)
        raise Conflict(f"{version.record.path} stays partial: {fault}")

    async def _load_all(self, version: Version, meter: Meter) -> None:
        meter.step = f"loading the blobs of {version.record.path}"
        async with self.rewriter.workshop(version) as shop:
            assert isinstance(shop, PartialWorkshop)
            absent = await shop.absent({ref.oid for _, ref in version.refs.under()}, version.record.homegrown)
        meter.items_total += await blocking(lambda: sum(1 for _ in absent))
        async for batch in absent.batches(BATCH):
            version = await self.loader.provide(version, batch)
            meter.items_done += len(batch)
