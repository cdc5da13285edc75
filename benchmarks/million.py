"""Times the state machine and the planner at a million repositories, with no disk and no network."""

import gc
import time
from random import Random

import psutil

from benchmarks.table import heading, row, seconds, timed
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.machine import State
from millpond.cluster.state.records import File, Pack
from millpond.router.placement import planner
from millpond.router.placement.plan import PlacementGroup, StorageFacts

SIZES = (100_000, 1_000_000)
NODES, NEW_NODES = 90, 10
_PUSHES = 20_000


def _push(state, random, repository_id):
    def file():
        return File(random.randbytes(32).hex(), 1000)

    before = state.repositories.records[repository_id].checksum
    pack = Pack(random.randbytes(20).hex(), 3, 0, file(), file())
    return e.Push(repository_id, before, 0, 0, e.PushOutcome(), random.randbytes(32), file(), pack)


def _state_machine(count):
    """Of one set, whose repositories have a pack each."""
    random, before, state = Random(1), psutil.Process().memory_info().rss, State()
    for number in range(count):
        creation = e.CreateRepository(
            number, f"owner/repository-{number}", "private", b"refs/heads/main", "sha1"
        )
        state.apply(1, e.Entry(0, 0, creation))
        state.apply(1, e.Entry(0, 0, _push(state, random, number)))
    memory = psutil.Process().memory_info().rss - before

    pushes = (_push(state, random, number) for number in random.sample(range(count), _PUSHES))
    entries = [codec.encode_entry(e.Entry(0, 0, push, str(push.repository_id))) for push in pushes]
    began = time.perf_counter()
    assert all(state.apply(1, codec.decode_entry(entry)).changes for entry in entries)
    applied = time.perf_counter()
    snapshot = state.snapshot()
    taken = time.perf_counter()
    data = codec.encode_snapshot(snapshot)
    encoded = time.perf_counter()
    return {
        "state machine: memory": f"{memory / 2**20:,.0f} MiB",
        "applying a push": f"{(applied - began) / _PUSHES * 1e6:.0f} µs",
        "taking a snapshot, on the event loop": seconds(taken - applied),
        "encoding it, in a thread": seconds(encoded - taken),
        "its size": f"{len(data) / 2**20:,.0f} MiB",
        "restoring it": seconds(timed(lambda: State(codec.decode_snapshot(data)))),
    }


def _planner(count):
    random = Random(1)
    storages = [StorageFacts(f"node-{n}", f"zone-{n % 3}", True, 1 << 50) for n in range(NODES + NEW_NODES)]
    sets = [frozenset(storages[(n + step) % NODES].id for step in range(3)) for n in range(NODES)]
    groups = [
        PlacementGroup(n, int(random.lognormvariate(15, 2)), random.choice(sets), 3) for n in range(count)
    ]
    return {
        f"planning a rebalance from {NODES} to {len(storages)} nodes": seconds(
            timed(planner.rebalance, storages, groups)
        ),
        "planning a drain": seconds(timed(planner.evacuate, storages, groups, [storages[0].id])),
    }


def run():
    # As in a daemon that is starting.
    gc.disable()
    columns = [_state_machine(count) | _planner(count) for count in SIZES]
    gc.enable()
    heading("repositories", *(f"{count:,}" for count in SIZES))
    for what in columns[0]:
        row(what, *(column[what] for column in columns))
