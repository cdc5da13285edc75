"""How long a move stops writes, by the size of the pool: `pytest -s benchmarks/moves.py`."""

import itertools
import os
import re
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest

from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.moves.steps import elsewhere

MOVES = 5


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("mebibytes", [2, 200])
def test_write_pause(new_cluster, work, mebibytes):
    cluster = new_cluster(5)
    upstream = cluster.create(visibility="public")
    work.git("config", "core.compression", "0")
    first = work.commit("large", os.urandom(mebibytes << 20))
    work.git("push", upstream.url, "main")
    upstream.optimize()
    members = [upstream, *(upstream.fork() for _ in range(19))]
    work.history(1500)
    commits = work.git("rev-list", "--reverse", "HEAD").split()
    pushes = enumerate(itertools.pairwise(commits))
    assert commits[0] == first

    def push_until(done, spans):
        while not done.is_set():
            number, (old, new) = next(pushes)
            pack, began = pack_of(work, new, f"^{old}"), time.time()
            assert raw_push(members[1], [(ZERO, new, f"refs/heads/{number}")], pack)[1].startswith("ok")
            spans.append((began, time.time()))

    pauses, slowest = [], 0
    for _ in range(MOVES):
        done, spans = threading.Event(), []
        with ThreadPoolExecutor(1) as thread:
            try:
                # Pushes begin after the bulk of the copy, so that every size of pool sees as many.
                with cluster.gate("move-copied") as gate:
                    job = upstream.begin_move(*elsewhere(upstream))
                    gate.wait_reached(600)
                    pushing = thread.submit(push_until, done, spans)
                    wait_for(lambda spans=spans: len(spans) >= 10, "pushes")
                cluster.finish(job)
            finally:
                done.set()
        switched = datetime.fromisoformat(
            re.findall(r"(\S+) \[info +\] moved ", cluster.router.log_text())[-1]
        )
        pushing.result()
        pauses.append(next(end - began for began, end in spans if end > switched.timestamp()))
        slowest = max(slowest, *(end - began for began, end in spans))
    print(f"\npool of {mebibytes} MiB, 20 members, {MOVES} moves")
    print(
        f"  the push that met the freeze: median {statistics.median(pauses):.2f} s, worst {max(pauses):.2f} s"
    )
    print(f"  the slowest of any push: {slowest:.2f} s")
