"""A cluster in containers keeps its promises to busy clients through every kind of fault.

MILLPOND_CHAOS_SEED repeats a run's order of faults, and MILLPOND_CHAOS_SECONDS keeps it going for that long.
MILLPOND_CHAOS_FAULTS=failed_mount,kill_leader injects only those.
MILLPOND_CHAOS_TLS=1 puts TLS on every link but those to PostgreSQL.
"""

import os
import secrets
import sys
import time
from collections import Counter
from random import Random

import pytest

from tests.chaos import audit, checker, effects, history
from tests.chaos.containers import DockerCluster
from tests.chaos.faults import Faults
from tests.chaos.figures import figures
from tests.chaos.watch import Watch
from tests.chaos.workload import Workload
from tests.harness.images import ensure_images

SEED = int(os.environ.get("MILLPOND_CHAOS_SEED") or secrets.randbelow(10**6))
SECONDS = float(os.environ.get("MILLPOND_CHAOS_SECONDS") or 0)
ONLY = os.environ.get("MILLPOND_CHAOS_FAULTS")
TLS = os.environ.get("MILLPOND_CHAOS_TLS") == "1"


@pytest.fixture
def say(capsys):
    def say(text):
        # Standard error, because xdist passes on nothing else from a test that passes.
        with capsys.disabled():
            print(text, file=sys.stderr, flush=True)

    return say


@pytest.fixture
def docker_cluster(docker, tmp_path):
    with DockerCluster(ensure_images(), tmp_path, TLS).running() as cluster:
        yield cluster


def schedule(kinds, random, until):
    """Every kind once, and then more rounds for as long as there is time."""
    yield from random.sample(kinds, len(kinds))
    while True:
        for kind in random.sample(kinds, len(kinds)):
            if time.monotonic() >= until:
                return
            yield kind


# The first run on a machine builds the images too.
@pytest.mark.timeout(SECONDS + 1500)
def test_no_acknowledged_push_is_lost_whatever_fails(docker_cluster, tmp_path, say):
    cluster, injected, began = docker_cluster, Counter(), time.monotonic()
    workload = Workload(cluster, SEED, tmp_path)
    watch = Watch(cluster, workload)
    faults = Faults(cluster, workload, watch, Random(f"{SEED} victims"))
    kinds = [getattr(faults, name) for name in ONLY.split(",")] if ONLY else faults.kinds
    say(f"\nchaos: MILLPOND_CHAOS_SEED={SEED}, with the history and the logs in {tmp_path}")
    say(f"routers: {', '.join(each.url for each in cluster.routers)}")
    try:
        watch.wait_for_health()
        with workload.running():
            watch.wait_for_progress()
            for fault in schedule(kinds, Random(SEED), time.monotonic() + SECONDS):
                say(f"{time.strftime('%H:%M:%S', time.gmtime())} {fault.__name__}")
                injected[fault.__name__] += 1
                fault()
                watch.wait_for_health()
                watch.wait_for_progress()
            watch.wait_for_success_of("fork", "leave", "optimize", "prune", "delete", "move")
            watch.wait_for_effects()
        watch.wait_for_rest()
        audit.check_purged_secrets(cluster, workload, Random(f"{SEED} audit"))
        audit.fork_once_more(cluster, workload)
        for repository, refs in audit.read_finally(cluster, workload).items():
            stored = audit.check_replicas(cluster, watch, repository, refs)
            if repository in workload.private:
                workload.history.append(stored)
            audit.check_lfs_objects(cluster, watch, workload, repository)
    finally:
        history.save(workload.history, tmp_path / "history.jsonl")
        violations = checker.check(workload.history, workload.public)
        seconds, counts = time.monotonic() - began, effects.count(workload)
        say(figures(SEED, seconds, workload.history, counts, injected, faults.failovers, violations))

    assert not violations, "\n".join(map(str, violations[:10]))
    assert not workload.purges.findings, "\n".join(workload.purges.findings[:10])
    tracebacks = audit.tracebacks(cluster)
    assert not tracebacks, "\n".join(tracebacks[:10])
