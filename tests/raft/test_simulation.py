"""Random faults from a seed. MILLPOND_RAFT_SEEDS=5000 runs more seeds, and 17:18 runs seed 17 alone."""

import gc
import os
import subprocess
import sys
import time
import zlib
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from millpond.cluster.errors import NotLeader
from millpond.cluster.raft import Timing
from tests.raft.clients import Clients
from tests.raft.commands import EFFECTS
from tests.raft.faults import Faults
from tests.raft.machines import AuditedMachine, RealMachine
from tests.raft.rollbacks import Rollbacks
from tests.raft.world import World

SEEDS = range(*map(int, os.environ.get("MILLPOND_RAFT_SEEDS", "200").split(":")))
TIMING = Timing(heartbeat=0.1, election_timeout=0.4, election_retry=0.05, quorum_timeout=0.8)
SIZES = [3, 5, 3, 2, 3, 3, 1, 3, 5, 3, 3, 3]
WEIGHTS = {"write": 30, "read": 16, "compact": 12, "crash": 2, "cut": 4, "heal": 4, "notice": 2, "yield": 2}
ACTIONS = [action for action, weight in WEIGHTS.items() for _ in range(weight)]
EVENTS = (
    "steps",
    "commits",
    "elections",
    "crashes",
    "crashes inside a compaction",
    "compactions",
    "snapshot installs",
    "reads",
    "acknowledged",
    "repeats",
)
RARER_EVENTS = ("rollbacks", "sets left waiting for an operator")


def act(world, clients, faults):
    random = world.random
    leaders = [host for host in world.running if host.member.is_leader]
    host = random.choice(leaders if leaders and random.random() < 0.4 else list(world.hosts.values()))
    if host.member is None:
        if random.random() < 0.3:
            faults.revive_behind(host)
        return
    match random.choice(ACTIONS):
        case "write":
            host = random.choice(leaders or [host])
            with suppress(NotLeader):
                for _ in range(random.randint(1, 3)):
                    clients.send(host)
            host.step()
        case "read":
            # A leader that has been replaced unawares is the likeliest to serve a stale read.
            for reader in leaders if len(leaders) > 1 else [host]:
                reader.read()
        case "compact":
            host.compact(max(0, host.applied - random.choice([0, 0, 1, 3])))
        case "crash":
            for victim in world.running if random.random() < 0.15 else [host]:
                faults.crash(victim.member, victim)
        case "cut" if random.random() < 0.6:
            world.isolate(host, random.choice([host, host, *world.running]))
        case "cut":
            world.cut.add((host.name, random.choice(world.names)))
        case "heal":
            world.cut = set()
            world.update_links()
        case "notice":
            world.update_links()
        case "yield":
            host.member.transfer_leadership(random.choice([None, *world.names]))
            host.step()


def check_progress(world, clients):
    world.until(lambda: not any(host.member.is_transferring for host in world.running))
    world.run(2 * TIMING.heartbeat)
    leader = world.settle()[0]
    request_id = clients.send(leader, "create")
    index = leader.log.last_index
    leader.step()
    world.until(lambda: leader.applied == index, within=1)
    assert request_id in clients.acknowledged, "no result after the faults"
    tickets = {host: host.read() for host in world.running}
    world.until(lambda: all(host.reads_passed.get(ticket) for host, ticket in tickets.items()), within=1)
    for host in world.running:
        clients.check_nothing_is_lost(host)


def simulate(seed):
    world = World(SIZES[seed % len(SIZES)], seed, TIMING, RealMachine, AuditedMachine)
    clients, faults = Clients(world), Faults(world)
    # Five shares no factor with the number of sizes, so every size gets its turn.
    rollbacks = Rollbacks(world, faults) if seed % 5 in (0, 2) else None
    world.run(1, until=lambda: world.referee.commit)
    faults.leave_one_behind()
    for _ in range(46):
        world.run(world.random.choice([0.001, 0.005, 0.03, 0.12]))
        act(world, clients, faults)
        if rollbacks:
            rollbacks.act()
    faults.stop()
    if rollbacks and rollbacks.leave_the_set_stranded():
        world.totals["sets left waiting for an operator"] += 1
    else:
        check_progress(world, clients)
    referee = world.referee
    world.totals.update(
        commits=referee.commit,
        elections=len(referee.leaders),
        acknowledged=len(clients.acknowledged),
        repeats=referee.machine.repeats,
    )
    return world


def fingerprint(seed):
    return zlib.crc32(repr(simulate(seed).sent).encode())


@pytest.fixture
def manual_collection():
    """Left to itself, the garbage collector takes a fifth of the time."""
    gc.freeze()
    gc.disable()
    yield
    gc.enable()
    gc.unfreeze()


@pytest.mark.slow
@pytest.mark.timeout(180 + len(SEEDS))
def test_raft_keeps_its_promises_under_random_faults(capsys, manual_collection):
    totals, seeds_with, effects = Counter(), Counter(), set()
    began = time.process_time()
    for seed in SEEDS:
        try:
            world = simulate(seed)
        except BaseException as error:
            error.add_note(f"Replay with MILLPOND_RAFT_SEEDS={seed}:{seed + 1}")
            raise
        totals += world.totals
        seeds_with.update(event for event in EVENTS + RARER_EVENTS if world.totals[event])
        effects.update(world.referee.machine.effective)
        del world
        gc.collect()
    with capsys.disabled():
        print(f"\n{len(SEEDS)} seeds in {time.process_time() - began:.1f} CPU-seconds")
        for event in EVENTS + RARER_EVENTS:
            print(f"{totals[event]:>10} {event}, in {seeds_with[event]} seeds")
    # The replay of a few seeds need not meet everything.
    if len(SEEDS) >= 200:
        assert [event for event in EVENTS if seeds_with[event] <= len(SEEDS) / 2] == []
        assert seeds_with["rollbacks"] > len(SEEDS) / 5
        assert effects == EFFECTS


def test_a_seed_replays_exactly_in_another_process():
    replay = subprocess.run(
        [sys.executable, "-c", "from tests.raft.test_simulation import fingerprint; print(fingerprint(1))"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "PYTHONHASHSEED": "7"},
        capture_output=True,
        check=True,
    )
    assert int(replay.stdout) == fingerprint(1)
