"""How long a move stops writes, by the size of the pool: `pytest -s benchmarks/moves.py`."""

import itertools
import os
import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from statistics import median

import pytest

from tests.harness.git import Work
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.moves.steps import elsewhere

MEBIBYTES = (2, 200)
MOVES = 11


class Network:
    def __init__(self, cluster, folder, mebibytes):
        self._cluster, self._work = cluster, Work.init(folder)
        self._upstream = cluster.create(visibility="public")
        self._work.git("config", "core.compression", "0")
        self._work.commit("large", os.urandom(mebibytes << 20))
        self._work.git("push", self._upstream.url, "main")
        self._upstream.optimize()
        self._forks = [self._upstream.fork() for _ in range(19)]
        self._work.history(2000)
        self._pushes = enumerate(itertools.pairwise(self._work.git("rev-list", "--reverse", "HEAD").split()))
        self.pauses = []

    def move(self):
        """Note how long the push took that met the freeze."""
        done, spans = threading.Event(), []
        with ThreadPoolExecutor(1) as thread:
            try:
                # Pushes begin after the bulk of the copy, so that every size of pool sees as many.
                with self._cluster.failpoint("move-copied") as failpoint:
                    job = self._upstream.begin_move(*elsewhere(self._upstream))
                    failpoint.wait_reached(600)
                    pushing = thread.submit(self._push_until, done, spans)
                    wait_for(lambda: len(spans) >= 10, "pushes")
                self._cluster.finish(job)
            finally:
                done.set()
        pushing.result()
        logged = re.findall(r"(\S+) \[info +\] moved ", self._cluster.router.log_text())[-1]
        switched = datetime.fromisoformat(logged).timestamp()
        self.pauses.append(next(end - began for began, end in spans if end > switched))

    def _push_until(self, done, spans):
        while not done.is_set():
            number, (old, new) = next(self._pushes)
            pack, began = pack_of(self._work, new, f"^{old}"), time.time()
            assert raw_push(self._forks[0], [(ZERO, new, f"refs/heads/{number}")], pack)[1].startswith("ok")
            spans.append((began, time.time()))


@pytest.mark.timeout(1800)
def test_write_pause(new_cluster, tmp_path):
    cluster = new_cluster(5)
    networks = {size: Network(cluster, tmp_path / str(size), size) for size in MEBIBYTES}
    # Alternately, so that changes in the disk's speed affect both alike.
    for _ in range(MOVES):
        for network in networks.values():
            network.move()
    print(f"\nthe push that met the freeze, in {MOVES} moves of 20 members")
    for size, network in networks.items():
        print(
            f"  pool of {size} MiB: median {median(network.pauses):.2f} s, worst {max(network.pauses):.2f} s"
        )
