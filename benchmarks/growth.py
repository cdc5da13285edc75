"""Two clusters side by side, one with ten times the repositories and forks of the other."""

import itertools
import re
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import mean, median

from benchmarks import clusters, histories
from benchmarks.table import heading, in_turn, mark_target, row, seconds, timed
from tests.harness.git import Work, git
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, pack_of, raw_push

_IDLE_SECONDS = 60
_ROUNDS = 100
_RESTARTS = 3


class PopulatedCluster:
    """Every repository has a commit of its own, and the upstream of the forks has 400 refs."""

    def __init__(self, cluster, source, repositories, forks):
        self.cluster, self._source = cluster, source
        self.empty_restart, _ = self.restart()
        self.empty_memory = self.memory()
        self.title = f"{repositories:,} repositories, {forks:,} forks"
        self._upstream = cluster.create(visibility="public")
        git(source, "push", "--quiet", "--mirror", self._upstream.url)
        roots = Work.init(cluster.scratch / "roots")
        script = [
            f"commit refs/heads/{n}\ncommitter T <t@example.com> {n} +0000\ndata 0\n"
            for n in range(repositories)
        ]
        roots.git("fast-import", "--quiet", stdin="\n".join(script))

        def populate(path, commit):
            repo = cluster.create(path)
            pushed = raw_push(repo, [(ZERO, commit, "refs/heads/main")], pack_of(roots, commit))
            assert pushed == ["unpack ok", "ok refs/heads/main"], pushed

        with ThreadPoolExecutor(8) as threads:
            commits = histories.refs_of(roots.path).values()
            list(threads.map(populate, (f"lone/{n}" for n in itertools.count()), commits))
            *_, self.member = threads.map(self._upstream.fork, (f"fork/{n}" for n in range(forks)))
        self.lone = cluster.create()
        git(source, "push", "--quiet", "--mirror", self.lone.url)

    def push(self, repo, commits, number):
        return timed(git, self._source, "push", "--quiet", repo.url, f"{commits[number]}:refs/heads/pushed")

    def fork(self, _):
        began = time.perf_counter()
        fork = self._upstream.fork()
        took = time.perf_counter() - began
        fork.settle()
        fork.delete()
        return took

    def memory(self):
        return mean(map(clusters.memory, self.cluster.nodes))

    def checkpoints(self):
        """How long each snapshot of the first node took to encode and write."""
        found = re.findall(r"\] checkpoint .*snapshot_seconds=([\d.]+)", self.cluster.nodes[0].log_text())
        return list(map(float, found))

    def longest_log(self):
        logs = "".join(node.log_text() for node in self.cluster.nodes)
        return max(map(int, re.findall(r"\] checkpoint .*entries=(\d+)", logs)))

    def wait_for_checkpoint(self):
        """Of every set on every node, or the last writes would be paid for in a later measurement."""

        def is_checkpointed(node):
            log = node.log_text()
            return all(
                re.search(rf"\] checkpoint .* index={each.applied} set={each.set.id} ", log)
                for each in Direct(self.cluster, node).status().sets
            )

        self.cluster.create()
        wait_for(lambda: all(map(is_checkpointed, self.cluster.nodes)), "the checkpoints", 600)

    def restart(self):
        """The median times until a node serves, and until it has checked every replica."""
        times = [self._restart_once() for _ in range(_RESTARTS)]
        return tuple(map(median, zip(*times, strict=True)))

    def _restart_once(self):
        node = self.cluster.nodes[-1]
        node.stop()
        began = time.perf_counter()
        node.start()
        serving = time.perf_counter() - began
        clusters.wait_for_replicas(self.cluster)
        return serving, time.perf_counter() - began


def run(folder):
    source = folder / "small.git"
    histories.generate(source, 500, 100, 400)
    with (
        clusters.running(folder / "small") as (one, _),
        clusters.running(folder / "large") as (other, _),
    ):
        both = PopulatedCluster(one, source, 1000, 100), PopulatedCluster(other, source, 10_000, 1000)
        commits = histories.add_commits(source, "pushed", _ROUNDS)[1:]
        heading("", *(each.title for each in both), "ratio", "target")

        def show(what, figures, at_most, unit=seconds):
            ratio = figures[1] / figures[0]
            row(what, *map(unit, figures), f"{ratio:.2f}", mark_target(f"≤ {at_most}", ratio <= at_most))

        def settle():
            with ThreadPoolExecutor(2) as threads:
                list(threads.map(PopulatedCluster.wait_for_checkpoint, both))
            for each in both:
                clusters.wait_for_rest(each.cluster)

        settle()
        row("the longest log, in entries", *(f"{each.longest_log():,}" for each in both), "", "")
        for what, candidates in {
            "push": [partial(each.push, each.lone, commits) for each in both],
            "push to a fork": [partial(each.push, each.member, commits) for each in both],
            "fork": [each.fork for each in both],
        }.items():
            show(what, list(map(median, in_turn(_ROUNDS, *candidates))), 1.2)

        settle()
        before = [clusters.cpu_seconds(each.cluster.nodes) for each in both]
        time.sleep(_IDLE_SECONDS)
        idle = [
            (clusters.cpu_seconds(each.cluster.nodes) - earlier) / _IDLE_SECONDS / len(each.cluster.nodes)
            for each, earlier in zip(both, before, strict=True)
        ]
        show("an idle node's share of a core", idle, 1.2, "{:.2%}".format)
        row("the same", "", f"{idle[1]:.2%}", "", mark_target("≤ 0.5%", idle[1] <= 0.005))
        sizes = [each.memory() - each.empty_memory for each in both]
        show(
            f"a node's memory, beyond {both[0].empty_memory / 2**20:.0f} MiB when empty",
            sizes,
            10,
            lambda size: f"{size / 2**20:.0f} MiB",
        )
        show("snapshot", [median(each.checkpoints()[-2:]) for each in both], 10)
        empty = mean(each.empty_restart for each in both)
        serving, checked = zip(*(each.restart() for each in both), strict=True)
        show("restart, until it serves", serving, 10)
        beyond = f"beyond {seconds(empty)} when empty"
        show(f"restart, until every replica is checked, {beyond}", [each - empty for each in checked], 10)
