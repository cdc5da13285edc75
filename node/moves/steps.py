"""The steps of a move that are log entries, and the records that the source gives the target."""

from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from millpond.cluster.errors import Conflict, StaleRoute, UpgradePending
from millpond.cluster.rpc import messages as m
from millpond.cluster.state import entries as e
from millpond.cluster.state import event_rules
from millpond.cluster.state.records import NO_RULES, File, LfsIndex, Repository
from millpond.cluster.version import FAMILY_LEVEL, LFS_LEVEL, MIRROR_LEVEL, RULES_LEVEL
from millpond.node.consensus.proposer import unless_refused
from millpond.node.context import SetContext

_MAX_BYTES_WHILE_FROZEN = 8 * 1024 * 1024
_DISK_TIMEOUT = 2.0


class MoveSteps:
    """A router drives the move. What this set knows of it is in the log, and not here."""

    def __init__(self, context: SetContext) -> None:
        self._group = context.group
        self._applier = context.applier
        self._proposer = context.proposer

    async def take(self, request: m.StepRequest) -> m.MoveState:
        """Commit the step on the leader, and report the move's state. With no step, only report."""
        async with self._proposer.proposal(None) as proposal:
            if request.step is None or self._would_pause_too_long(request):
                await self._group.read_barrier()
            else:
                decision = await proposal.submit(e.MoveStep(request.move, request.step))
                assert isinstance(decision, e.RequestResult)
                unless_refused(decision)
        state, move = self._applier.state, request.move
        phase = state.moves.phase(move)
        if move.survivor:
            adopted = [record for record in state.repositories.records.values() if record.epoch == move.epoch]
            return m.MoveState(phase, tuple(map(m.Summary.of, adopted)))
        present = phase in ("frozen", "handed_off", "adopted")
        records = state.repositories.placement_group_of(move.repository_id) if present else []
        return m.MoveState(phase, tuple(map(m.Summary.of, records)))

    async def export(self, request: m.ExportRequest) -> m.Export:
        move = request.move
        if move.survivor is None:
            await self._group.read_barrier()
            if request.final and move.epoch not in self._applier.state.moves.departures:
                raise Conflict("the move has been called off")
            records = self._applier.state.repositories.placement_group_of(move.repository_id)
        else:
            records = list(self._revived_records({each.id: each for each in request.listed}, move.epoch))
        records = [_at_level(record, request) for record in records]
        wanted = {record.id for record in records} if request.final else set()
        results = tuple(
            each for each in self._applier.state.results.items() if each[1].repository_id in wanted
        )
        return m.Export(tuple(records), results, min(request.level, self._applier.state.level))

    async def has_files(self, request: m.Describe) -> m.Nothing:
        """Return only if this node's disk has all of these repositories that are still in the set."""
        await self._group.read_barrier()
        await self._applier.let_requests_go_first()
        for repository_id in request.repository_ids:
            try:
                await self._applier.version(repository_id, _DISK_TIMEOUT)
            except StaleRoute:
                continue
        return m.Nothing()

    def _would_pause_too_long(self, request: m.StepRequest) -> bool:
        """Whether a large push or a repack has landed since the last round of copying."""
        if request.copied is None:
            return False
        records = self._applier.state.repositories.placement_group_of(request.move.repository_id)
        files = {file for record in records for file in record.files.values() if file.size >= m.LARGE_FILE}
        files |= {
            file for record in records for file in map(weight_of, record.lfs) if file.size >= m.LARGE_FILE
        }
        return sum(file.size for file in files if file.digest not in request.copied) > _MAX_BYTES_WHILE_FROZEN

    def _revived_records(
        self, catalog_rows: Mapping[int, m.ListedRepository], epoch: int
    ) -> Iterator[Repository]:
        """The catalog may know of a rename, a deletion or a turn to private that this node has missed."""
        whole = {
            n: r.target for n, r in self._applier.replicas.items() if r.applied is r.target and not r.damage
        }
        kept = [
            r for n, r in whole.items() if n in catalog_rows and (not r.network or r.network.pool_id in whole)
        ]
        yield from (whole[n] for n in {record.network.pool_id for record in kept if record.network})
        for record in kept:
            listed = catalog_rows[record.id]
            visibility = "public" if listed.visibility == record.visibility == "public" else "private"
            feed = event_rules.revived(record.feed, epoch)
            yield replace(record, path=listed.path, visibility=visibility, feed=feed)


def weight_of(index: LfsIndex) -> File:
    """Stands for an index's objects in the progress of a move."""
    return File(f"{index.file.digest}+", index.size)


def _at_level(record: Repository, request: m.ExportRequest) -> Repository:
    """The record as the target's log can store it. The target finds the families again when it rises."""
    if request.level >= RULES_LEVEL:
        return record
    if record.rules != NO_RULES:
        needs = f"has rules, which need format level {RULES_LEVEL}"
    elif request.level >= LFS_LEVEL:
        return record
    elif record != record.below_lfs_level():
        needs = f"uses Git LFS, which needs format level {LFS_LEVEL}"
    elif request.level >= MIRROR_LEVEL:
        return record
    elif m.MirrorLevelFields.of(record).needs_level:
        needs = f"is a mirror or has accepted faults, which needs format level {MIRROR_LEVEL}"
    elif request.level >= FAMILY_LEVEL:
        return record.below_mirror_level()
    elif record.blocked and record.path:
        needs = f"has blocked objects, which need format level {FAMILY_LEVEL}"
    else:
        return record.below_family_level()
    raise UpgradePending(
        f"{record.label} {needs}, and storage set {request.move.target_set} is at {request.level}; "
        "see `millpond upgrade status`"
    )
