"""On the leader: loads all that a partial repository needs, and makes it an ordinary one."""

from dataclasses import dataclass
from functools import partial

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc import imports
from millpond.cluster.rpc.imports import Outcome
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.node.consensus.proposer import was_accepted
from millpond.node.context import SetContext
from millpond.node.git import http_client
from millpond.node.git.command import GitFailed
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.partial_repack import PartialRepacker
from millpond.node.git.repack import Incomplete
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.imports import lfs_notes, origin_pointers
from millpond.node.imports.lfs_fetch import LfsFetch
from millpond.node.imports.long_operations import ProgressMeter
from millpond.node.lfs import lookup, staging
from millpond.node.partial.lazy_fetch import BATCH
from millpond.node.replicas.applier import Version
from millpond.node.writes.rewrite import Hydrate, Rewriter

_MAX_TRIES = 3


@dataclass(frozen=True)
class _Searched:
    """`pointers` has all of the origin's that `version` needs. Each has its object, or is in `notes`."""

    version: Version
    pointers: set[Pointer]
    notes: list[str]


class Hydration:
    """Pushes and fetches go on while it works."""

    def __init__(self, context: SetContext, rewriter: Rewriter, optimizer: Optimizer) -> None:
        self._context = context
        self._group = context.group
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._space_check = context.space_check
        self._lazy_fetcher = context.lazy_fetcher
        self._rewriter = rewriter
        self._optimizer = optimizer

    async def hydrate(self, request: imports.Hydrate, meter: ProgressMeter) -> Outcome:
        async with self._context.scratch.folder("work") as folder:
            lfs_fetch = LfsFetch(self._context, folder, meter, request.max_lfs_size)
            notes = await self._hydrate(request.repository_id, meter, lfs_fetch)
        return Outcome(notes=tuple(notes), knows_lfs=True)

    async def _hydrate(self, repository_id: int, meter: ProgressMeter, lfs_fetch: LfsFetch) -> list[str]:
        """A push or a sync may come to need another blob meanwhile, and that takes another try."""
        fault = "it kept changing"
        for _ in range(_MAX_TRIES):
            async with self._proposer.proposal(None):
                await self._group.read_barrier()
                version = await self._route_check.existing(repository_id)
            if version.record.origin is None:
                return []
            await self._load_all(version, meter)
            if (searched := await self._bring_lfs(repository_id, lfs_fetch)) is None:
                continue
            meter.step = f"repacking {version.record.path}"
            await self._space_check.require_room()
            try:
                async with (
                    self._optimizer.repack_lock(repository_id),
                    self._proposer.proposal(None) as proposal,
                    self._rewriter.rewrite(proposal, repository_id, Hydrate()) as contents,
                ):
                    if not contents or await self._needs_more_lfs(searched):
                        continue
                    if was_accepted(await proposal.submit(e.Hydrate(repository_id, contents))):
                        return searched.notes
            except (GitFailed, Incomplete) as error:
                fault = str(error)
        raise Conflict(f"{version.record.path} stays partial: {fault}")

    async def _load_all(self, version: Version, meter: ProgressMeter) -> None:
        meter.step = f"loading the blobs of {version.record.path}"
        async with self._rewriter.repacker(version) as repacker:
            assert isinstance(repacker, PartialRepacker)
            absent = await repacker.absent(
                {ref.oid for _, ref in version.refs.under()}, version.record.non_promisor_packs
            )
        meter.items_total += await blocking(lambda: sum(1 for _ in absent))
        async for batch in absent.batches(BATCH):
            version = await self._lazy_fetcher.provide(version, batch)
            meter.items_done += len(batch)

    async def _bring_lfs(self, repository_id: int, lfs_fetch: LfsFetch) -> _Searched | None:
        """This comes first, since hydrating forgets the origin. None if another change has come between."""
        context = self._context
        async with self._proposer.proposal(None) as proposal:
            version = await self._route_check.existing(repository_id)
            if (origin := (record := version.record).origin) is None:
                return None
            pointers = await origin_pointers.kept_by_hydration(context, version)
            if pointers.unread:
                return None
            absent = await lookup.absent(context, version, pointers.all)
            connect = partial(http_client.connect, origin, context.secret, context.origin_timeouts)
            lfs = await lfs_fetch.bring(connect, absent, record.blocked)
            await staging.send_to_majority(context, proposal, lfs.index_files, lfs.objects)
            for index in lfs.indexes:
                if not was_accepted(await proposal.submit(e.AddLfs(record.id, record.pruned_at, index))):
                    return None
            tip = version.refs.get(record.head)
            command = lfs_notes.sync_command(record.label, None if record.sync_interval else origin)
            async with context.views.shared(version) as view:
                notes = await lfs_notes.on_fetch(context.git, view, tip.oid if tip else None, lfs, command)
            return _Searched(version, pointers.all, notes)

    async def _needs_more_lfs(self, searched: _Searched) -> bool:
        """Whether a push or a sync has since come to need another of the origin's objects."""
        version = await self._route_check.existing(searched.version.record.id)
        added = await origin_pointers.kept_by_hydration(self._context, version, searched.version)
        return bool(await lookup.absent(self._context, version, added.all - searched.pointers))
