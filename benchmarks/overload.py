"""Far more clones than a cluster takes at once, from stock git."""

import subprocess
import time
from collections import Counter

from benchmarks import clusters, histories
from benchmarks.table import heading, mark_target, row, seconds
from tests.harness.git import ENVIRONMENT, GIT, git

CLONES = 500


def run(folder):
    source = folder / "crowded.git"
    histories.generate(source, 200, 50_000, 10)
    with clusters.running(folder / "overload") as (cluster, _):
        repo = cluster.create()
        git(source, "push", "--quiet", "--mirror", repo.url)
        repo.optimize()
        terms, peaks = clusters.terms(cluster), dict.fromkeys(cluster.daemons, 0)
        # Each waits for the end of its input, so that all of them start together.
        waiting = ["sh", "-c", 'cat; exec "$@"', "-", GIT, "clone", "--quiet", "--bare"]
        pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "env": ENVIRONMENT}
        # Half of them are alike. The others each have a depth of their own, and so need a git process.
        depths = [[f"--depth={n}"] if n % 2 else [] for n in range(CLONES)]
        clones = [
            subprocess.Popen([*waiting, *depth, repo.url, folder / f"clone-{n}"], **pipes)
            for n, depth in enumerate(depths)
        ]
        began = time.perf_counter()
        for clone in clones:
            clone.stdin.close()
        while any(clone.poll() is None for clone in clones):
            peaks = {daemon: max(peak, clusters.memory(daemon)) for daemon, peak in peaks.items()}
            time.sleep(0.1)
        took = time.perf_counter() - began
        counts = Counter(
            "cloned"
            if not clone.returncode
            else "told to retry"
            if b"is busy" in clone.stderr.read()
            else "failed"
            for clone in clones
        )
        memory = [f"{max(map(peaks.get, kind)) / 2**20:.0f} MiB" for kind in (cluster.routers, cluster.nodes)]
        outcomes = ("cloned", "told to retry", "failed")
        heading("at once", *outcomes, "in", "elections", "router's peak memory", "a node's")
        elections = clusters.terms(cluster) - terms
        what = f"{CLONES} clones of {histories.objects_in(source)[1] / 1e6:.0f} MB"
        row(
            what,
            *(counts[each] for each in outcomes),
            seconds(took),
            mark_target(elections, elections == 0),
            *memory,
        )
