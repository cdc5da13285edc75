"""A storage set writes nothing that its format level lacks."""

import asyncio
import tarfile
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest

from millpond.cluster.errors import MillpondError, UpgradePending
from millpond.cluster.raft import journal, snapshot_file
from millpond.cluster.rpc import upgrades
from millpond.cluster.rpc.client import Interrupted, Unreachable
from millpond.cluster.rpc.messages import Storage, StorageSet
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.levels import ADDED, level_of
from millpond.cluster.state.machine import Snapshot, State
from millpond.cluster.state.records import Record
from millpond.cluster.version import FORMAT_LEVEL, OLDEST_LEVEL
from millpond.node.consensus.format_level import LevelRaiser
from millpond.node.consensus.proposer import Proposer
from tests.state import stored_types
from tests.state.log import HEAD, Log

HERE = Path(__file__).parent
LEVEL_1 = set((HERE / "level_1.txt").read_text().splitlines())
"""What `stored_types.py` prints among the first release's modules. It never changes."""

REPLAY = """
import sys, msgspec
from millpond.cluster.state import codec
from millpond.cluster.state.machine import State

snapshot, entries = msgspec.msgpack.decode(sys.stdin.buffer.read())
state = State(codec.decode_snapshot(snapshot))
for term, entry in entries:
    state.apply(term, codec.decode_entry(entry))
sys.stdout.buffer.write(codec.encode_snapshot(state.snapshot()))
"""


def unlisted(lines):
    return [
        line.text
        for line in lines
        if line.text not in LEVEL_1
        and not ADDED.keys() & {line.owner, (line.owner, line.field), line.value_type}
    ]


def test_every_stored_type_and_field_that_level_1_lacks_is_listed_with_its_level():
    assert not unlisted(stored_types.lines()), "see docs/upgrading.md, under Adding a format level"


def test_nothing_that_level_1_stores_has_changed_or_gone():
    assert not LEVEL_1 - {line.text for line in stored_types.lines()}


def test_a_field_that_nobody_listed_is_found():
    class File(Record, frozen=True):
        digest: str
        size: int
        mode: int = 0

    assert unlisted(stored_types.lines([File])) == ["File.mode: int = 0"]


def test_what_is_listed_can_be_left_out_of_a_lower_level():
    assert max(ADDED.values()) == FORMAT_LEVEL and min(ADDED.values()) > OLDEST_LEVEL
    for kind, name in (key for key in ADDED if isinstance(key, tuple)):
        assert not {each.name: each for each in msgspec.structs.fields(kind)}[name].required


def logs_of_the_first_release():
    """Each is a snapshot, and the entries after it with their terms. Together they have every command."""
    with tarfile.open(HERE.parent / "upgrade/fixtures/efbf5d2/nodes.tar.xz") as tar:
        for name in (each for each in tar.getnames() if each.startswith("node-1/") and each.endswith("/log")):
            record = journal.replay(tar.extractfile(f"{name}/journal").read())
            data, size = tar.extractfile(f"{name}/snapshot").read(), snapshot_file.HEADER_BYTES
            index = snapshot_file.parse(data[:size], data[size:]).index
            later = record.entries[max(index - record.prev_index, 0) :]
            yield data[size:], [(each.term, each.command) for each in later if each.command]


def test_level_1_is_written_byte_for_byte_as_the_first_release_wrote_it():
    logs = list(logs_of_the_first_release())
    assert logs
    for snapshot, entries in logs:
        assert codec.encode_snapshot(State(codec.decode_snapshot(snapshot)).snapshot()) == snapshot
        for _, data in entries:
            entry = codec.decode_entry(data)
            assert (codec.encode_entry(entry), level_of(entry)) == (data, OLDEST_LEVEL)


def test_the_last_release_comes_to_the_same_state_from_the_same_entries(last_release):
    empty = codec.encode_snapshot(State().snapshot())
    for snapshot, entries in [(empty, []), *logs_of_the_first_release()]:
        state = State(codec.decode_snapshot(snapshot))
        for term, entry in entries:
            state.apply(term, codec.decode_entry(entry))
        assert level_of(state.snapshot()) == OLDEST_LEVEL
        theirs = last_release.python(REPLAY, msgspec.msgpack.encode([snapshot, entries]))
        assert codec.decode_snapshot(theirs) == state.snapshot()


def test_the_level_is_kept_in_snapshots_and_never_falls():
    log = Log()
    log.create(1)
    assert level_of(log.state.snapshot()) == OLDEST_LEVEL
    log.apply(e.RaiseLevel(FORMAT_LEVEL))
    log.apply(e.RaiseLevel(OLDEST_LEVEL))
    assert log.create(2).error is None
    restarted = State(codec.decode_snapshot(codec.encode_snapshot(log.state.snapshot())))
    assert restarted.level == FORMAT_LEVEL and restarted.history


def test_a_level_above_this_releases_is_refused_in_an_entry_and_in_a_snapshot():
    refusal = f"at format level {FORMAT_LEVEL + 1}, and this release reads up to {FORMAT_LEVEL}; upgrade"
    with pytest.raises(MillpondError, match=refusal):
        Log().apply(e.RaiseLevel(FORMAT_LEVEL + 1))
    with pytest.raises(MillpondError, match=refusal):
        State(Snapshot(e.Stage(0, 0), [], [], level=FORMAT_LEVEL + 1))


UPGRADED = upgrades.Levels(FORMAT_LEVEL, FORMAT_LEVEL)
HELD = upgrades.Levels(FORMAT_LEVEL, OLDEST_LEVEL)
FIRST_RELEASE, DOWN, FROZEN = (
    Unreachable("no such route"),
    Unreachable("cannot connect"),
    Interrupted("silent"),
)


class Leader:
    """A real proposer, whose entries commit at once and whose peers give these answers about their levels."""

    term, failure, is_leader = 1, None, True

    def __init__(self, *peers):
        self.answers = {f"node-{number}": each for number, each in enumerate([UPGRADED, *peers], 1)}
        members = tuple(Storage(id=name, name=name, url="") for name in self.answers)
        self.state, self.set_id, self.storage_set = State(), 7, StorageSet(7, members)
        self.state.begin_term(self.term)
        applier = SimpleNamespace(state=self.state)
        self._proposer = Proposer(self, applier, None, None, self, None)
        self._raiser = LevelRaiser(applier, self._proposer, self)

    def propose(self, entry, term):
        committed = asyncio.Future()
        committed.set_result(self.state.apply(term, codec.decode_entry(entry)).decision)
        return committed

    async def call(self, member, route, question, timeout):
        if isinstance(answer := self.answers[member.name], Exception):
            raise answer
        return answer

    def is_connected(self, member):
        return self.answers[member.name] is not DOWN

    async def raise_level(self, gone=()):
        await self._raiser.raise_level(upgrades.RaiseLevel(self.set_id, frozenset(gone)))

    async def submit(self, command):
        async with self._proposer.proposal(None) as proposal:
            return await proposal.submit(command)


@pytest.mark.parametrize(
    ("answer", "why", "is_left_behind"),
    [
        (FIRST_RELEASE, "not upgraded yet", False),
        (HELD, "held back by its max_format_level", False),
        (DOWN, "down", True),
        (FROZEN, "down", True),
    ],
)
async def test_one_member_holds_the_level_unless_it_is_both_down_and_taken_for_gone(
    answer, why, is_left_behind
):
    leader = Leader(UPGRADED, answer)
    with pytest.raises(UpgradePending, match=rf"it waits for node-3 \({why}\)$"):
        await leader.raise_level()
    assert leader.state.level == OLDEST_LEVEL
    await asyncio.gather(leader.raise_level(gone=["node-3"]), return_exceptions=True)
    assert leader.state.level == (FORMAT_LEVEL if is_left_behind else OLDEST_LEVEL)


async def test_an_entry_that_needs_a_higher_level_is_refused_with_the_nodes_that_it_waits_for(monkeypatch):
    monkeypatch.setitem(ADDED, (e.Push, "actor"), FORMAT_LEVEL)
    leader, log = Leader(FIRST_RELEASE, HELD), Log()
    with pytest.raises(UpgradePending):
        await leader.raise_level()
    await leader.submit(e.CreateRepository(1, "r/1", "public", HEAD, "sha1"))
    log.create(1)
    await leader.submit(first := log.push(1, "first"))
    log.apply(first)

    newer = msgspec.structs.replace(log.push(1, "second"), actor="someone")
    with pytest.raises(UpgradePending) as refusal:
        await leader.submit(newer)
    assert (refusal.value.code, str(refusal.value)) == (
        "upgrade_pending",
        f"this needs format level {FORMAT_LEVEL}, and storage set 7 is at 1: "
        "it waits for node-2 (not upgraded yet), node-3 (held back by its max_format_level)",
    )
    assert leader.state.repositories.records[1].checksum == first.checksum

    leader.answers |= {"node-2": UPGRADED, "node-3": UPGRADED}
    await leader.raise_level()
    await leader.submit(newer)
    assert leader.state.repositories.records[1].checksum == newer.checksum
