"""A log with nothing but the state machine behind it."""

import itertools

from msgspec.structs import replace

from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.decisions import Undecided
from millpond.cluster.state.export import Objects
from millpond.cluster.state.machine import State
from millpond.cluster.state.records import File, Pack

HEAD = b"refs/heads/main"
PRECONDITION_FAILED = Undecided("precondition_failed")


def is_decided(decision):
    return isinstance(decision, e.RequestResult)


def pack(name):
    return Pack(name, 1, 0, File(f"{name}-data", 10), File(f"{name}-index", 1))


class Log:
    """Applies each entry to two members, one of which restarts from a snapshot every time."""

    def __init__(self):
        self.state, self.term, self.now, self._numbers = State(), 1, 0, itertools.count(1)

    def __getitem__(self, repository_id):
        return self.state.repositories.records[repository_id]

    def apply(self, command, request_id=None, floor=0, stage=None, inline=None):
        twin = State(codec.decode_snapshot(codec.encode_snapshot(self.state.snapshot())))
        entry = e.Entry(
            self.now, floor, command, request_id or f"r{next(self._numbers)}", stage, inline or {}
        )
        applied = self.state.apply(self.term, entry)
        assert twin.apply(self.term, codec.decode_entry(codec.encode_entry(entry))) == applied
        assert twin.snapshot() == self.state.snapshot()
        self.state.repositories.validate()
        for change in applied.changes:
            assert (
                not change.after
                or change.after.generation == (change.before.generation if change.before else 0) + 1
            )
        return applied.decision

    def create(self, repository_id, visibility="public"):
        return self.apply(e.CreateRepository(repository_id, f"r/{repository_id}", visibility, HEAD, "sha1"))

    def push(self, repository_id, name):
        record = self[repository_id]
        checked = (record.checksum, record.pruned_at, record.configured_at)
        return e.Push(
            record.id, *checked, e.PushOutcome(), name.encode().ljust(16), File(name, 1), pack(name)
        )

    def fork(self, fork_id, parent_id, visibility="public", packs=None):
        parent = self[parent_id]
        checked = (parent.id, parent.pruned_at, parent.configured_at)
        path, pool_id = f"r/{fork_id}", 100 + fork_id
        return e.ForkRepository(
            fork_id, path, visibility, *checked, pool_id, HEAD, parent.checksum, None, packs
        )


def installation(repository_id, **fields):
    path, own = f"r/{repository_id}", Objects((pack(f"own-{repository_id}"),))
    command = e.InstallRepository(repository_id, path, "private", HEAD, "sha1", 0, b"sum", None, own)
    return replace(command, **fields)
