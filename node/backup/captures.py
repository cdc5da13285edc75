"""Captures: a network's files as of one point in the log, kept for a backup while writes go on.

The slow part comes first, and takes each replica as it finds it. Then one consistent cut is read from the
state machine without yielding, and only what has changed since is left to do. So no write waits for a
capture, and no write can invalidate one.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO

from millpond.cluster.errors import Conflict, NotFound, ReplicaBehind, StaleRoute
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec, trash
from millpond.cluster.state.records import NO_REFS, NO_RULES, File, Repository
from millpond.node.consensus.route_check import require_present
from millpond.node.context import SetContext
from millpond.node.git.refs import RefTable, changes_in
from millpond.node.replicas.file_fetcher import FileLost
from millpond.node.replicas.ref_steps import RefStep
from millpond.node.storage import disk, lfs_index
from millpond.node.storage.files import FileStore
from millpond.node.storage.leases import FileLease, FileLeases
from millpond.node.storage.lfs_store import LfsStore

_TIMEOUT = 5.0
_ROUNDS = 5


@dataclass(frozen=True)
class _Cut:
    """One repository at the point in the log that is being captured."""

    record: Repository
    refs: RefTable | None
    """The refs on disk, if they are in memory too."""
    steps: Sequence[RefStep]


class _CaptureFiles:
    """Fills the folder of one lease. Every file in `files` and `refs` is in it. The methods block."""

    def __init__(self, lease: FileLease, store: FileStore, lfs_store: LfsStore) -> None:
        self._lease = lease
        self._lfs_store = lfs_store
        self._store = store
        self.files: set[File] = set()
        self.refs: dict[bytes, File] = {}
        """By checksum."""

    def link(self, files: Sequence[File]) -> None:
        for file in files:
            disk.link(self._store.path(file), self._lease.path(file))
            self.files.add(file)

    def hold_lfs_objects(self, records: Sequence[Repository]) -> None:
        """For records whose files are linked."""
        for file in {index.file for record in records for index in record.lfs} - self._lease.lfs:
            self._lfs_store.hold(self._lease.path(file))
            self._lease.lfs.add(file)

    def add_refs(self, refs: RefTable) -> None:
        if refs.checksum not in self.refs:
            packed = refs.packed()
            file = disk.identify(packed)
            # The refs of a fresh import are among its files, and a write would go through the link.
            if file not in self.files:
                disk.write(self._lease.path(file), packed)
                self.files.add(file)
            self.refs[refs.checksum] = file

    def steps_needed(self, cut: _Cut) -> Sequence[RefStep]:
        if cut.refs and cut.refs.checksum == cut.record.checksum:
            return ()
        for at in reversed(range(len(cut.steps))):
            before = cut.steps[at].checksum_before
            if before == NO_REFS or before in self.refs or (cut.refs and before == cut.refs.checksum):
                return cut.steps[at:]
        return ()

    def roll_forward(self, cut: _Cut, steps: Sequence[RefStep]) -> None:
        start = steps[0].checksum_before if steps else cut.record.checksum
        if cut.refs and cut.refs.checksum == start:
            refs = cut.refs
        elif start in self.refs:
            refs = RefTable.parse(self._lease.path(self.refs[start]).read_bytes())
        else:
            refs = RefTable()
        for step in steps:
            data = step.inline or self._store.path(step.file).read_bytes()
            refs = refs.changed(changes_in(codec.decode_updates(data)))
        if refs.checksum != cut.record.checksum:
            raise ReplicaBehind(f"the refs of {cut.record.label} are not at hand")
        self.add_refs(refs)


class Captures:
    """Each capture is a lease on a folder of hard links, so a later repack cannot take its files away.

    LFS objects are too many to link. Their store keeps them while the links to their indexes exist.
    """

    def __init__(self, context: SetContext) -> None:
        self._store = context.store
        self._peer_copier = context.peer_copier
        self._lfs_store = context.lfs_store
        self._lfs_copier = context.lfs_copier
        self._group = context.group
        self._applier = context.applier
        self._me = context.set_peers.me
        self.leases = FileLeases(context.scratch, "capture")

    async def take(self, query: m.CaptureRequest) -> m.Captured:
        await self._group.read_barrier()
        async with self.leases.begin() as lease:
            captured, fault = _CaptureFiles(lease, self._store, self._lfs_store), ""
            for _ in range(_ROUNDS):
                await self._prepare(captured, self._placement_group(query.repository_id))
                await failpoint("capture-prepared", self._me.name)
                cuts = [
                    _Cut(record, *self._applier.replicas[record.id].refs_ahead())
                    for record in self._placement_group(query.repository_id)
                ]
                for cut in cuts:
                    _require_understood(query, cut.record)
                try:
                    await self._complete(captured, cuts)
                except (ReplicaBehind, FileNotFoundError) as error:
                    fault = str(error) if isinstance(error, ReplicaBehind) else "a file is missing"
                    continue
                records = tuple(cut.record for cut in cuts)
                refs = {each.id: captured.refs[each.checksum] for each in records if not each.is_pool}
                return m.Captured(
                    m.LeaseRequest(query.set_id, self._me.id, lease.id),
                    tuple(each.below_family_level() for each in records),
                    refs,
                    families={each.id: each.family for each in records if each.family},
                    blocked={each.id: each.blocked for each in records if each.blocked},
                    level=self._applier.state.level,
                    later_fields={each.id: m.MirrorLevelFields.of(each) for each in records},
                    lfs={each.id: each.lfs for each in records if each.lfs},
                    requiring_lfs_objects=tuple(each.id for each in records if each.require_lfs_objects),
                    rules={each.id: each.rules for each in records if each.rules != NO_RULES},
                )
            raise ReplicaBehind(f"{self._me.name} cannot capture it: {fault}")

    async def open_lfs_object(self, lease: FileLease, oid: str) -> BinaryIO | None:
        """None unless an index of the capture lists it."""

        def find() -> File | None:
            found = (lfs_index.find(lease.path(index), [bytes.fromhex(oid)]) for index in lease.lfs)
            return next((rows[0].file for rows in found if rows), None)

        if not (file := await blocking(find)):
            return None
        if stream := await blocking(self._lfs_store.open, file):
            return stream
        try:
            await self._lfs_copier.repair(file)
        except FileLost:
            raise NotFound(f"no storage has a sound copy of LFS object {oid}") from None
        return await blocking(self._lfs_store.open, file)

    def _placement_group(self, repository_id: int) -> list[Repository]:
        require_present(self._applier.state, repository_id)
        group = self._applier.state.repositories.placement_group_of(repository_id)
        trash.require_live(self._applier.state.repositories.records[repository_id].path, repository_id)
        return [record for record in group if not trash.is_trashed(record.path)]

    async def _prepare(self, captured: _CaptureFiles, records: Sequence[Repository]) -> None:
        for record in records:
            if record.checksum in captured.refs and captured.files.issuperset(record.files.values()):
                continue
            # What has been deleted or repacked meanwhile is not in the cut either.
            with suppress(StaleRoute, FileNotFoundError):
                version = await self._applier.version(record.id, _TIMEOUT)
                await blocking(captured.add_refs, version.refs)
                await blocking(captured.link, list(set(version.record.files.values()) - captured.files))

    async def _complete(self, captured: _CaptureFiles, cuts: Sequence[_Cut]) -> None:
        files = list({file for cut in cuts for file in cut.record.files.values()} - captured.files)
        await self._peer_copier.ensure(files)
        await blocking(captured.link, files)
        await blocking(captured.hold_lfs_objects, [cut.record for cut in cuts])
        for cut in cuts:
            if cut.record.checksum not in captured.refs:
                steps = captured.steps_needed(cut)
                await self._peer_copier.ensure([step.file for step in steps if step.inline is None])
                await blocking(captured.roll_forward, cut, steps)


def _require_understood(query: m.CaptureRequest, record: Repository) -> None:
    if not query.knows_lfs and (record.lfs or record.require_lfs_objects):
        unknown = "uses Git LFS"
    elif not query.knows_rules and record.rules != NO_RULES:
        unknown = "has rules"
    else:
        return
    # Not UpgradePending, on which the router would ask the other members until it gives up.
    raise Conflict(f"{record.label} {unknown}, which this router would leave out; use an upgraded router")
