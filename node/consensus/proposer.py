"""Gets a command into the log, with its files on a majority first."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping, Sequence, Sized
from contextlib import asynccontextmanager, suppress
from functools import partial
from pathlib import Path
from weakref import WeakValueDictionary

from millpond.cluster.errors import NotLeader, Unavailable, UpgradePending, error_from
from millpond.cluster.raft import Group
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import StageFiles
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state.decisions import Decision, Undecided
from millpond.cluster.state.entries import Command, Entry, RaiseLevel, RequestResult, Stage
from millpond.cluster.state.levels import level_of
from millpond.cluster.state.records import File, Pack
from millpond.cluster.version import FORMAT_LEVEL
from millpond.node.git.packs import NewPack
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.checkpoint import Checkpointer
from millpond.node.set_peers import SetPeers
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Scratch
from millpond.node.storage.files import FileStore

MAX_INLINE = 128 * 1024
"""Files up to this many bytes in all ride in the entry, and share the journal's fsync."""


class Proposer:
    """Opens proposals on the leader, and tracks the stages that they own.

    A stage is the files that one proposal copies ahead of its entry, and has a serial number. Each entry
    carries a floor, below which members delete staged files. The floor is never above the serial of an open
    stage of its term, so no member deletes a file that may still be proposed.
    """

    def __init__(
        self,
        group: Group[Decision],
        applier: Applier,
        store: FileStore,
        scratch: Scratch,
        set_peers: SetPeers,
        checkpointer: Checkpointer,
    ) -> None:
        self._checkpointer = checkpointer
        self._group = group
        self._applier = applier
        self._set_peers = set_peers
        self._store = store
        self._scratch = scratch
        self.waits_for = ""
        """The members that last kept the set's format level from rising, and why."""
        self._next_serial = 0
        self._open: set[Stage] = set()
        self._opened_at: dict[Proposal, float] = {}
        """Of the open proposals, oldest first."""
        self._floor_is_stale = False
        self._write_locks: WeakValueDictionary[int, asyncio.Lock] = WeakValueDictionary()

    def write_lock(self, repository_id: int) -> asyncio.Lock:
        """Its holder can check and propose with no other write to the repository coming between.

        It spares work and prevents starvation. Safety comes from the state machine.
        """
        return self._write_locks.setdefault(repository_id, asyncio.Lock())

    @asynccontextmanager
    async def proposal(self, request_id: str | None) -> AsyncIterator["Proposal"]:
        if request_id is not None:
            await self.slow_down()
        term = self._group.term
        self.require_lead(term)
        if self._applier.state.floor.term != term:
            # A new leader has yet to apply what its predecessor committed, request results included.
            await self._group.read_barrier()
        proposal = Proposal(self, request_id, term)
        self._opened_at[proposal] = time.monotonic()
        try:
            yield proposal
        finally:
            del self._opened_at[proposal]
            proposal.is_open = False
            if proposal.stage:
                self._open.remove(proposal.stage)
                self._floor_is_stale = True
                self.raise_floor()

    async def slow_down(self) -> None:
        """For a client's write. One that has a request id gets this from `proposal`."""
        if self._group.is_leader:
            await self._checkpointer.slow_down()

    def age_of_oldest(self) -> float:
        """For how many seconds the oldest proposal of this term has been open."""
        times = (at for proposal, at in self._opened_at.items() if proposal.term == self._group.term)
        now = time.monotonic()
        return now - next(times, now)

    @property
    def has_open_stage(self) -> bool:
        return bool(self._open)

    def result_for(self, request_id: str | None) -> RequestResult | None:
        return self._applier.state.results.get(request_id) if request_id else None

    def raise_floor(self) -> None:
        """Tell every member that the stages which have ended no longer own their files.

        If this node has stopped leading there is no need, because a new term ends all earlier stages.
        """
        if self._floor_is_stale:
            with suppress(Unavailable):
                term = self._group.term
                self._group.propose(
                    codec.encode_entry(Entry(int(time.time()), self._floor(term))), term
                ).cancel()
                self._floor_is_stale = False

    def require_lead(self, term: int) -> None:
        if self._group.failure:
            raise Unavailable(self._group.failure)
        if not self._group.is_leader or self._group.term != term:
            me, set_id = self._set_peers.me.name, self._set_peers.set_id
            raise NotLeader(f"{me} does not lead storage set {set_id}", self._group.leader)

    def _floor(self, term: int) -> int:
        return min((stage.serial for stage in self._open if stage.term == term), default=self._next_serial)

    def submit(self, proposal: "Proposal", command: Command) -> asyncio.Future[Decision]:
        proposal.require_open()
        floor = self._floor(proposal.term)
        entry = Entry(int(time.time()), floor, command, proposal.request_id, proposal.stage, proposal.inline)
        if not isinstance(command, RaiseLevel):
            self._require_level_for(entry)
        return self._group.propose(codec.encode_entry(entry), proposal.term)

    def _require_level_for(self, entry: Entry) -> None:
        """Every entry passes here, those of a move, a restore and an import too."""
        if self._applier.state.level < FORMAT_LEVEL:
            self.require_level(level_of(entry))

    def require_level(self, needed: int) -> None:
        if (level := self._applier.state.level) < needed:
            raise UpgradePending(
                f"this needs format level {needed}, and storage set {self._set_peers.set_id} is at {level}: "
                f"it waits for {self.waits_for or 'an upgraded router to raise it'}"
            )

    def open_stage(self, proposal: "Proposal") -> Stage:
        proposal.require_open()
        if proposal.stage is None:
            proposal.stage = Stage(proposal.term, self._next_serial)
            self._next_serial += 1
            self._open.add(proposal.stage)
        return proposal.stage

    def is_on_majority(self, proposal: "Proposal", peers: Sized) -> bool:
        """Whether this node and these peers are enough. It raises once waiting for more is pointless."""
        self.require_lead(proposal.term)
        proposal.require_open()
        return 1 + len(peers) >= self._set_peers.majority

    async def stage(self, proposal: "Proposal", contents: Mapping[File, Path | bytes]) -> None:
        stage, me = self.open_stage(proposal), self._set_peers.me

        def stage_locally(folder: Path) -> None:
            folder.mkdir()
            sources = {}
            for file, content in contents.items():
                sources[file] = folder / file.digest if isinstance(content, bytes) else content
                if isinstance(content, bytes):
                    sources[file].write_bytes(content)
            self._store.stage(stage, sources)

        async with self._scratch.folder("stage") as folder:
            await blocking(stage_locally, folder)
        self._applier.release_staged_files()
        request = StageFiles(self._set_peers.set_id, stage.term, stage.serial, tuple(contents), me.id)
        await self._set_peers.call_until_enough(
            calls.STAGE,
            request,
            partial(self.is_on_majority, proposal),
            evicts_for=proposal.evicts_for(contents),
        )
        await failpoint("staged", me.name)


class Proposal:
    """One request's way into the log, within one term. It may be submitted again while it is undecided.

    Once it is closed it can neither stage files nor submit a command.
    """

    def __init__(self, proposer: Proposer, request_id: str | None, term: int) -> None:
        self._proposer = proposer
        self.request_id = request_id
        self.term = term
        self.stage: Stage | None = None
        self.inline: dict[str, bytes] = {}
        self.is_open = True

    def evicts_for(self, files: Iterable[File]) -> int | None:
        """Only a client's write, which has a request id, is worth a peer's trash."""
        return None if self.request_id is None else sum(file.size for file in files)

    def require_open(self) -> None:
        """The push queue may still hold a proposal whose caller has gone, and nobody would end its stage."""
        if not self.is_open:
            raise Unavailable("the request has been given up")

    @property
    def earlier_result(self) -> RequestResult | None:
        """The stored result, if an earlier attempt has decided this request."""
        return self._proposer.result_for(self.request_id)

    async def send_to_majority(self, contents: Mapping[File, Path | bytes]) -> None:
        """Make sure that a majority has these files by the time the entry commits.

        Small files ride inline in the entry. Larger ones are staged now, which takes as long as copying them.
        """
        room = MAX_INLINE - sum(map(len, self.inline.values()))
        if sum(file.size for file in contents) > room:
            await self._proposer.stage(self, contents)
            return
        for file, content in contents.items():
            # Just written, and small: this read cannot block for long.
            self.inline[file.digest] = content if isinstance(content, bytes) else content.read_bytes()

    async def send_packs_to_majority(self, packs: Sequence[NewPack]) -> tuple[Pack, ...]:
        """This may copy gigabytes to the peers before it returns."""
        await self.send_to_majority({file: path for new in packs for file, path in new.sources.items()})
        return tuple(new.pack for new in packs)

    async def make_and_send_to_majority(self, make: Callable[[], bytes]) -> File:
        """Run `make` in a thread, and send its result as a file."""
        data = await blocking(make)
        file = await blocking(disk.identify, data)
        await self.send_to_majority({file: data})
        return file

    def drop_inline(self, file: File) -> None:
        self.inline.pop(file.digest, None)

    def submit(self, command: Command) -> asyncio.Future[Decision]:
        return self._proposer.submit(self, command)


def unless_refused(result: RequestResult) -> RequestResult:
    if result.error:
        raise error_from(result.error)
    return result


def was_accepted(decision: Decision) -> bool:
    """False if the request is undecided and can be tried again. A refusal is raised."""
    if isinstance(decision, Undecided):
        return False
    unless_refused(decision)
    return True
