"""Times Millpond and the baseline, alternately, at the work that people give a Git server."""

import itertools
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property, partial
from statistics import median

from benchmarks import clusters, histories
from benchmarks.baseline import Baseline
from benchmarks.pushes import Pushes
from benchmarks.table import compare, heading, in_turn, mark_target, row, seconds, spread, timed
from millpond.cli.local.ports import HOST
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import ReplicaQuery
from tests.harness import git as stock
from tests.harness.certificates import YEAR
from tests.harness.git import Work
from tests.harness.wire import ZERO, Direct, pack_of, raw_push, route_to

MANY_REFS = 100_000
CLONES = 20
VARIANTS = {"tls": ("with TLS", {"tls": True}), "latency": ("with 2 ms between nodes", {"round_trip": 0.002})}
"""Parts that run the main rows again, in a cluster of their own."""

git = partial(stock.git, timeout=None)


class Comparison:
    """Each public method prints rows. Those that need the history as it was given come first."""

    PARTS = (
        "fork",
        "clone",
        "rebuild",
        "crowd",
        "refs",
        "many_refs",
        "push",
        "writers",
        "elections",
        "failover",
        # These add parallel sets, whose first terms and transfers would count as elections.
        "first_push",
        "spread",
    )

    def __init__(self, folder, source, cluster, baseline, variant=""):
        self._folder, self._source, self._cluster, self._baseline = folder, source, cluster, baseline
        self._numbers = itertools.count()
        self._repo = cluster.create("bench/history")
        git(source, "push", "--quiet", "--mirror", self._repo.url, env=clusters.git_environment(cluster))
        # A public fork of a private repository would be a copy.
        self._repo.update(visibility="public", default_branch=git(source, "symbolic-ref", "--short", "HEAD"))
        self._repo.optimize()
        self._plain = baseline.adopt("history", source)
        self._urls = (self._repo.url, baseline.url("history"))
        self._terms = clusters.terms(cluster)
        self.pushes = Pushes(folder, source, cluster, baseline, self._repo, variant)

    def fork(self):
        refs = len(histories.refs_of(self._source))
        smaller = self._new_path()
        histories.generate(smaller, histories.objects_in(self._source)[0] // 40, 100, refs)
        tenth = self._cluster.create(visibility="public")
        git(smaller, "push", "--quiet", "--mirror", tenth.url)
        copies = [self._clone(self._plain, "--bare", "--no-local") for _ in range(3)]

        def fork(repo, _):
            clusters.wait_for_rest(self._cluster)
            return timed(repo.fork)

        small, large = in_turn(22, partial(fork, tenth), partial(fork, self._repo))
        compare("first fork, against `git clone --bare --no-local`", large[:1], copies, times_faster=100)
        compare("later forks, against the same", large[1:], copies, times_faster=100)
        compare("first fork, against one of a tenth of the objects", large[:1], small[:1], at_most=1.0)
        compare("later forks, against the same", large[1:], small[1:], at_most=1.0)

    def clone(self):
        compare("full clone, first time", *self._first_clones, at_most=1.05)
        ahead, fork = self._copy(), self._repo.fork()
        histories.add_commits(ahead, "ahead", 100)
        git(ahead, "push", "--quiet", fork.url, "ahead")
        self._baseline.adopt("fork", ahead)
        times = self._clones_of(fork.url, self._baseline.url("fork"))
        compare("the same, of a fork 100 commits ahead of its pool", *times, at_most=1.05)

    def rebuild(self):
        cluster, repo = self._cluster, self._repo
        node = next(node for node in cluster.nodes if node is not cluster.leader_of(repo))
        request = ReplicaQuery(route_to(repo).set_id, repo.id)

        def rebuild():
            clusters.wait_for_rest(cluster)
            (replica,) = (each for each in repo.settle() if each["storage"] == node.name)
            folders = [node.data_dir / each["relative_path"] for each in (replica, replica["pool"]) if each]
            packs = [path for folder in folders for path in folder.glob("objects/*/*")]
            inodes = {path.stat().st_ino for path in packs}
            for path in node.data_dir.glob("sets/*/files/*/*"):
                if path.stat().st_ino in inodes:
                    path.unlink()
            for folder in folders:
                shutil.rmtree(folder)
            began = time.perf_counter()
            found = Direct(cluster, node).call(calls.VERIFY, request)
            took = time.perf_counter() - began
            assert found.faults and found.sound and all(path.exists() for path in packs)
            return took

        times = [rebuild() for _ in range(5)]
        compare("rebuilding a replica, against that clone", times, self._first_clones[1], times_faster=5)

    def crowd(self):
        def spent(url, meter):
            self._outdate_the_cache(url)
            before = meter()
            with ThreadPoolExecutor(CLONES) as threads:
                list(threads.map(lambda _: self._clone(url, "--bare"), range(CLONES)))
            return [meter() - before]

        ours = spent(self._repo.url, partial(clusters.cpu_seconds, self._cluster.daemons))
        theirs = spent(self._baseline.url("history", metered=True), self._baseline.cpu_seconds)
        compare(f"{CLONES} identical clones at once: server CPU", ours, theirs, at_most=0.25)

    def refs(self):
        # Private, so that git is challenged for its credentials, as it is by the baseline.
        self._compare_listings(self._copy(), (self._repo.fork(visibility="private").url, self._urls[1]), 200)

    def many_refs(self):
        client, fork = self._copy(), self._repo.fork(visibility="private")
        commits = itertools.cycle(git(client, "rev-list", "--all").split())
        lacking = range(MANY_REFS - len(histories.refs_of(client)))
        tags = {f"refs/tags/build/{number}": next(commits) for number in lacking}
        raw_push(fork, [(ZERO, oid, name) for name, oid in tags.items()], pack_of(Work(client)))
        histories.add_packed_refs(client, tags)
        histories.add_packed_refs(self._baseline.adopt("many", self._source), tags)
        assert tags.items() <= fork.refs().items()
        self._compare_listings(client, (fork.url, self._baseline.url("many")), 30)

    def elections(self):
        """During the parts before it, and ten more seconds in which no core is free."""
        spin = [sys.executable, "-c", "import time\nwhile time.process_time() < 2.5: pass"]
        with ThreadPoolExecutor(4 * os.cpu_count()) as threads:
            list(threads.map(subprocess.check_call, [spin] * 4 * os.cpu_count()))
        elections = clusters.terms(self._cluster) - self._terms
        row("elections while every core is busy", "", elections, "", "", mark_target("0", elections == 0))

    def failover(self):
        client, times = self._copy(), []
        for commit in histories.add_commits(client, "failover", 9)[1:]:
            clusters.wait_for_rest(self._cluster)
            leader, began = self._cluster.leader_of(self._repo), time.perf_counter()
            leader.kill()
            git(client, "push", "--quiet", self._repo.url, f"{commit}:refs/heads/failover")
            times.append(time.perf_counter() - began)
            leader.start()
            self._cluster.wait_until_ready()
        target = mark_target(f"< {seconds(1)}", median(times) < 1)
        row("leader killed, until the next push succeeds", len(times), spread(times), "", "", target)

    @cached_property
    def _first_clones(self):
        return self._clones_of(*self._urls)

    def _clones_of(self, *urls):
        def clone(url, _):
            self._outdate_the_cache(url)
            return self._clone(url, "--mirror")

        return in_turn(5, *(partial(clone, url) for url in urls))

    def _outdate_the_cache(self, url):
        git(self._source, "push", "--quiet", url, f"HEAD:refs/tags/round-{next(self._numbers)}")
        clusters.wait_for_rest(self._cluster)

    def _clone(self, url, *options):
        path = self._new_path()
        took = timed(git, self._folder, "clone", "--quiet", *options, url, path)
        shutil.rmtree(path)
        return took

    def _compare_listings(self, client, urls, rounds):
        def run_git(words, _):
            return timed(git, client, *words)

        at, branches = f"at {len(histories.refs_of(client)):,} refs", "+refs/heads/*:refs/heads/*"
        for work, command in {
            f"`ls-remote` {at}": lambda url: ("ls-remote", url),
            f"fetch with nothing new {at}": lambda url: ("fetch", "--quiet", "--no-auto-gc", url, branches),
        }.items():
            clusters.wait_for_rest(self._cluster)
            runs = (partial(run_git, command(url)) for url in urls)
            compare(work, *in_turn(rounds, *runs), at_most=1.0)

    def _copy(self):
        return histories.copy(self._source, self._new_path())

    def _new_path(self):
        return self._folder / f"{next(self._numbers)}.git"


def run(folder, repository, parts):
    source = folder / "source.git"
    histories.clone_or_generate(repository, source, 30_000, 3600, 400)
    objects, size = histories.objects_in(source)
    print(f"{git('.', '--version')}; {size / 1e6:.0f} MB, {objects:,} objects")
    heading("work", "runs", "Millpond: median / p99", "baseline", "ratio", "target")
    if chosen := [part for part in Comparison.PARTS if part in parts]:
        with _comparing(folder / "plain", source) as comparison:
            for part in chosen:
                getattr(comparison.pushes if part in Pushes.PARTS else comparison, part)()
    for part, (variant, options) in VARIANTS.items():
        if part in parts:
            with _comparing(folder / part, source, variant, **options) as comparison:
                comparison.pushes.push()
                comparison.pushes.writers()
                comparison.pushes.spread()


@contextmanager
def _comparing(folder, source, variant="", **options):
    folder.mkdir()
    with clusters.running(folder / "millpond", **options) as (cluster, ports):
        certificate = cluster.certificates and cluster.certificates.public.issue("baseline", [HOST], YEAR)
        with Baseline(folder / "baseline", ports.claim(), certificate).running() as baseline:
            yield Comparison(folder, source, cluster, baseline, variant)
