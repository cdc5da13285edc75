"""How long a move stops writes, by the size of the pool: `pytest -s benchmarks/moves.py`."""

import itertools
import os
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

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

    def longest_push(done):
        longest = 0
        while not done.is_set():
            number, (old, new) = next(pushes)
            pack, began = pack_of(work, new, f"^{old}"), time.monotonic()
            assert raw_push(members[1], [(ZERO, new, f"refs/heads/{number}")], pack)[1].startswith("ok")
            longest = max(longest, time.monotonic() - began)
        return longest

    pauses = []
    for _ in range(MOVES):
        target, done = elsewhere(upstream), threading.Event()
        with ThreadPoolExecutor(1) as thread:
            pushing = thread.submit(longest_push, done)
            try:
                upstream.move(*target)
            finally:
                done.set()
        pauses.append(pushing.result())
    print(f"\npool of {mebibytes} MiB, 20 members: the longest push of each of {MOVES} moves took")
    print(f"  {statistics.median(pauses):.2f} s (median), {max(pauses):.2f} s (worst)")
