"""Random faults from a seed. MILLPOND_RAFT_SEEDS=5000 runs more seeds, and 17:18 runs seed 17 alone."""

import os
import subprocess
import sys
import zlib
from contextlib import suppress
from pathlib import Path

import pytest

from millpond.cluster.errors import NotLeader
from millpond.cluster.raft import Timing
from tests.raft.world import World

SEEDS = range(*map(int, os.environ.get("MILLPOND_RAFT_SEEDS", "35").split(":")))
TIMING = Timing(heartbeat=0.1, election_timeout=0.4, election_retry=0.05, quorum_timeout=0.8)


def spoil_network_and_disks(world):
    random = world.random
    loss, doubling, lateness, slowness = (random.choice([0, 0.02, 0.15]) for _ in range(4))

    def delay(chance):
        return random.uniform(0, random.choice([0.1, 2]) if random.random() < chance else 0.005)

    def delays(*addressed):
        copies = (random.random() >= loss) + (random.random() < doubling)
        return [delay(lateness) for _ in range(copies)]

    world.delays = delays
    world.step_delay = lambda: random.choice([0, 0.003])
    for host in world.hosts.values():
        host.disk_delay = lambda job: delay(slowness)


def act(world):
    random = world.random
    leaders = [host for host in world.running if host.member.is_leader]
    host = random.choice(leaders if leaders and random.random() < 0.4 else list(world.hosts.values()))
    if host.member is None:
        if random.random() < 0.3:
            host.start()
        return
    weights = {
        "write": 30,
        "read": 20,
        "compact": 6,
        "crash": 4,
        "cut": 3,
        "heal": 3,
        "notice": 3,
        "yield": 2,
    }
    match random.choices(list(weights), list(weights.values()))[0]:
        case "write":
            commands = [random.randbytes(random.choice([4, 40, 300])) for _ in range(random.randint(1, 4))]
            with suppress(NotLeader):
                random.choice(leaders or [host]).write(*commands)
        case "read":
            host.read()
        case "compact":
            host.compact(max(0, host.applied - random.randrange(4)))
        case "crash":
            for victim in world.running if random.random() < 0.1 else [host]:
                victim.crash(power_cut=random.random() < 0.7, random=random)
            if random.random() < 0.7:
                world.update_links()
            if random.random() < 0.5:
                host.start()
        case "cut" if random.random() < 0.6:
            world.isolate(host, random.choice([host, *world.running]))
        case "cut":
            world.cut.add((host.name, random.choice(world.names)))
        case "heal":
            world.cut = set()
            world.update_links()
        case "notice":
            world.update_links()
        case "yield":
            host.member.hand_over(random.choice([None, *world.names]))
            host.step()


def simulate(seed):
    world = World([3, 5, 3, 2, 3, 5, 1][seed % 7], seed, TIMING)
    spoil_network_and_disks(world)
    for _ in range(200):
        world.run(world.random.choice([0.001, 0.005, 0.03, 0.15]))
        act(world)

    world.heal()
    for host in world.hosts.values():
        host.disk_delay = lambda job: 0.001
        if host.member is None:
            host.start()
    # The slowest message or sync from the time of faults may still unseat a leader.
    world.run(4)
    leader = world.settle()[0]
    index = leader.write(b"after the faults")
    world.until(lambda: leader.applied == index, within=1)
    tickets = {host: host.read() for host in world.running}
    world.until(lambda: all(host.reads_passed.get(ticket) for host, ticket in tickets.items()), within=1)
    return world


def fingerprint(seed):
    return zlib.crc32(repr(simulate(seed).sent).encode())


@pytest.mark.timeout(180 + len(SEEDS))
def test_raft_keeps_its_promises_under_random_faults():
    for seed in SEEDS:
        try:
            simulate(seed)
        except Exception as error:
            error.add_note(f"Replay with MILLPOND_RAFT_SEEDS={seed}:{seed + 1}")
            raise


def test_a_seed_replays_exactly_in_another_process():
    replay = subprocess.run(
        [sys.executable, "-c", "from tests.raft.test_simulation import fingerprint; print(fingerprint(1))"],
        cwd=Path(__file__).parents[2],
        env={**os.environ, "PYTHONHASHSEED": "7"},
        capture_output=True,
        check=True,
    )
    assert int(replay.stdout) == fingerprint(1)
