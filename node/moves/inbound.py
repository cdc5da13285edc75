"""The target's side of a move: it copies a network in rounds, of which the last runs while it is frozen."""

import asyncio
from collections.abc import Coroutine, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import msgspec

from millpond.cluster.errors import Conflict, MillpondError, ReplicaBehind, Unavailable
from millpond.cluster.rpc import calls
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc.client import Interrupted
from millpond.cluster.runtime.daemon import together
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.cluster.state.family_rules import with_inferred_family
from millpond.cluster.state.records import NO_REFS, File, LfsIndex, Repository
from millpond.cluster.version import FAMILY_LEVEL, FORMAT_LEVEL
from millpond.node.consensus.proposer import unless_refused
from millpond.node.context import SetContext
from millpond.node.git.refs import creation_of
from millpond.node.moves.steps import weight_of
from millpond.node.replicas.file_fetcher import FileSource
from millpond.node.storage import disk

_REPORT_EVERY = 0.25
_AT_ONCE = 8
_EXPORT_TIMEOUT = 30.0
_ENTRY_BYTES = 512 * 1024


@dataclass
class _Copy:
    """What this node has of one incoming move. Only the latest round has a running task."""

    refs: dict[bytes, File] = field(default_factory=dict)
    """The transactions that create them, by checksum."""
    received: dict[File, int] = field(default_factory=dict)
    lfs: set[File] = field(default_factory=set)
    """The indexes whose objects have all been copied."""
    round: str = ""
    task: "asyncio.Task[m.Export | MillpondError] | None" = None


class InboundMoves:
    """Copied files stay staged until the move is adopted or called off."""

    def __init__(self, context: SetContext) -> None:
        self._scratch = context.scratch
        self._background = context.background
        self._set_peers = context.set_peers
        self._store = context.store
        self._peer_copier = context.peer_copier
        self._lfs_copier = context.lfs_copier
        self._group = context.group
        self._applier = context.applier
        self._proposer = context.proposer
        self._copies: dict[int, _Copy] = {}

    async def copy(self, request: m.CopyRequest) -> m.Copied:
        """Begin the round, or say how far it is. The final one is waited for."""
        copy, task = self._round(request)
        await asyncio.wait([task], timeout=None if request.final else _REPORT_EVERY)
        if task.done():
            self._outcome(copy, task)
        large = frozenset(file.digest for file in copy.received if file.size >= m.LARGE_FILE)
        return m.Copied(
            sum(copy.received.values()), sum(file.size for file in copy.received), task.done(), large
        )

    async def receive(self, request: m.CopyRequest) -> m.Nothing:
        """On the leader: the frozen network goes to a majority, and its records into the log."""
        async with self._proposer.proposal(None) as proposal:
            enough = partial(self._proposer.is_on_majority, proposal)
            copy, task = self._round(request)
            await self._set_peers.call_until_enough(calls.COPY, request, enough)
            await asyncio.wait([task])
            export = self._outcome(copy, task)
            records = export.records
            if export.level < FAMILY_LEVEL <= self._applier.state.level:
                records = tuple(map(with_inferred_family, records))
            incoming = (e.Incoming(record, copy.refs.get(record.checksum)) for record in records)
            commands = [e.Arrive(request.move, incoming=batch) for batch in _batches(incoming)]
            commands += [e.Arrive(request.move, results=batch) for batch in _batches(export.results)]
            decisions = await asyncio.gather(*map(proposal.submit, commands), return_exceptions=True)
        for decision in decisions:
            if isinstance(decision, BaseException):
                raise decision
            assert isinstance(decision, e.RequestResult)
            unless_refused(decision)
        return m.Nothing()

    def drop_ended(self) -> None:
        for epoch in self._copies.keys() - self._applier.state.moves.arrivals.keys():
            task = self._copies[epoch].task
            # One that has only just begun may not have heard of its arrival yet.
            if task is None or task.done() or self._copies[epoch].received:
                del self._copies[epoch]
                if task:
                    task.cancel()

    def _round(self, request: m.CopyRequest) -> tuple[_Copy, "asyncio.Task[m.Export | MillpondError]"]:
        async def run() -> m.Export | MillpondError:
            try:
                return await self._copy(request, copy)
            except MillpondError as error:
                return error
            except OSError as error:
                return Unavailable(f"{self._set_peers.me.name} cannot store the copy: {error.strerror}")

        copy = self._copies.setdefault(request.move.epoch, _Copy())
        if copy.task is None or copy.round != request.round:
            if copy.task:
                copy.task.cancel()
            copy.round, copy.task = request.round, self._background.spawn(run())
        return copy, copy.task

    def _outcome(self, copy: _Copy, task: "asyncio.Task[m.Export | MillpondError]") -> m.Export:
        outcome = Interrupted("another round of copying has begun") if task.cancelled() else task.result()
        if isinstance(outcome, MillpondError):
            copy.task = None if copy.task is task else copy.task
            raise outcome
        return outcome

    async def _copy(self, request: m.CopyRequest, copy: _Copy) -> m.Export:
        state = self._applier.state
        if request.move.epoch not in state.moves.arrivals or state.level < FORMAT_LEVEL:
            await self._group.read_barrier()
        if (arrival := self._applier.state.moves.arrivals.get(request.move.epoch)) is None:
            raise Conflict("the move has been called off")
        export, source = await self._export(request)

        # The pool's files come first, as its record does.
        files = [file for record in export.records for file in record.files.values()]
        indexes = dict.fromkeys(index for record in export.records for index in record.lfs)
        copy.received = {file: copy.received.get(file, 0) for file in [*files, *map(weight_of, indexes)]}
        stage_file = partial(self._peer_copier.stage_file, arrival.stage, source=source, urgent=request.final)
        await _each(
            stage_file(file, progress=partial(copy.received.__setitem__, file))
            for file in dict.fromkeys(files)
        )
        for index in indexes:
            await self._stage_lfs(request, index, source, copy)

        wanted = {record.checksum: record for record in export.records if record.checksum != NO_REFS}
        lacking = [record for checksum, record in wanted.items() if checksum not in copy.refs]
        await _each(self._stage_refs(arrival.stage, record, source, copy) for record in lacking)
        if request.final and wanted.keys() - copy.refs.keys():
            raise ReplicaBehind("the refs changed during the last round of copying")
        return export

    async def _stage_lfs(
        self, request: m.CopyRequest, index: LfsIndex, source: FileSource, copy: _Copy
    ) -> None:
        def progress(size: int) -> None:
            copy.received[weight_of(index)] = min(size, index.size)

        if index.file not in copy.lfs:
            # A revival takes whatever the survivor has.
            skips_lost = request.move.survivor is not None
            await self._lfs_copier.stage(
                index.file, source, urgent=request.final, skips_lost=skips_lost, progress=progress
            )
            copy.lfs.add(index.file)
        progress(index.size)

    async def _export(self, request: m.CopyRequest) -> tuple[m.Export, FileSource]:
        me, move = self._set_peers.me, request.move
        storages = sorted(request.sources, key=lambda each: (each.id != me.id, each.zone != me.zone))
        export_request = m.ExportRequest(
            move.source_set, move, request.final, request.listed, self._applier.state.level
        )
        faults = []
        for at, storage in enumerate(storages):
            try:
                export = await self._set_peers.rpc.call(
                    storage.url, storage.id, calls.EXPORT, export_request, _EXPORT_TIMEOUT
                )
            except (Unavailable, Interrupted) as error:
                faults.append(str(error))
            else:
                return export, FileSource(move.source_set, storages[at:] + storages[:at])
        raise Unavailable(f"the source cannot be read ({'; '.join(faults)})")

    async def _stage_refs(self, stage: e.Stage, record: Repository, source: FileSource, copy: _Copy) -> None:
        """Every member encodes the refs alike, so the leader's entry names a file that each of them has."""
        _, refs = await self._peer_copier.refs(record, source)
        async with self._scratch.folder("refs") as path:

            def stage_refs() -> File:
                path.write_bytes(creation_of(refs.under()))
                file = disk.identify(path)
                self._store.stage(stage, {file: path})
                return file

            copy.refs[refs.checksum] = await blocking(stage_refs)


async def _each(work: Iterator[Coroutine[Any, Any, None]]) -> None:
    """Run a few at a time. The first error stops the rest."""

    async def worker() -> None:
        for piece in work:
            await piece

    await together(worker() for _ in range(_AT_ONCE))


def _batches(items: Iterable[Any]) -> Iterator[tuple[Any, ...]]:
    """Split the items into groups that each fit in an entry."""
    batch: list[Any] = []
    size = 0
    for item in items:
        batch.append(item)
        size += len(msgspec.msgpack.encode(item))
        if size >= _ENTRY_BYTES:
            yield tuple(batch)
            batch, size = [], 0
    if batch:
        yield tuple(batch)
