"""Times pushes to Millpond and to the baseline, alternately."""

import itertools
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median

from benchmarks import clusters, histories
from benchmarks.replay import Replayer, prepare_pushes, pushes_a_second
from benchmarks.table import compare, in_turn, mark_target, row, seconds, timed
from tests.harness import git as stock

SPREAD_WRITERS, SPREAD_PUSHES = 16, 60
WRITERS_TARGETS = {1: None, 8: None, 16: 1, 32: 10, 128: None}
"""By the number of writers in one repository, the least ratio."""
_PUSHES_A_ROUND = 256


class Pushes:
    """Each public method prints rows. `repo` and the baseline's `history` have the same history."""

    PARTS = ("push", "first_push", "writers", "spread")

    def __init__(self, folder, source, cluster, baseline, repo, variant=""):
        """A `variant` is added to each row's name. It has fewer rows, and no targets."""
        self._folder, self._source, self._cluster, self._baseline = folder, source, cluster, baseline
        self._urls = (repo.url, baseline.url("history"))
        self._authorizations = (f"Bearer {cluster.token}", baseline.authorization)
        self._variant = variant and f", {variant}"
        self._ca_file = cluster.router.ca_file
        self._git = partial(stock.git, timeout=None, env=clusters.git_environment(cluster))
        self._numbers = itertools.count()

    def push(self):
        client = self._copy(self._source)
        commits = histories.add_commits(client, "pushed", 200)[1:]
        clusters.wait_for_rest(self._cluster)

        def push(url, number):
            return timed(self._git, client, "push", "--quiet", url, f"{commits[number]}:refs/heads/pushed")

        times = in_turn(200, *(partial(push, url) for url in self._urls), at_a_time=20)
        compare(f"push of one commit{self._variant}", *times, at_most=None if self._variant else 0.7)

    def first_push(self):
        def ours():
            repo = self._cluster.create()
            return repo.url, repo.delete

        def theirs():
            return self._baseline.url("first"), partial(shutil.rmtree, self._baseline.create("first"))

        def push(server, _):
            url, delete = server()
            clusters.wait_for_rest(self._cluster)
            took = timed(self._git, self._source, "push", "--quiet", "--mirror", url)
            delete()
            return took

        times = in_turn(3, partial(push, ours), partial(push, theirs))
        compare("first push of the history", *times, at_most=1.05)

    def writers(self):
        rounds, client = 3, self._copy(self._source)
        for writers, target in {32: None}.items() if self._variant else WRITERS_TARGETS.items():
            each = min(_PUSHES_A_ROUND // writers, 64)
            prepared = _prepare(client, [f"writer-{writers}-{n}" for n in range(writers)], rounds * each)

            def rate(replayer, number, each=each, prepared=prepared):
                clusters.wait_for_rest(self._cluster)
                return pushes_a_second([(replayer, bodies[number * each :][:each]) for bodies in prepared])

            replayers = map(Replayer, self._urls, self._authorizations, [self._ca_file] * 2)
            rates = in_turn(rounds, *(partial(rate, replayer) for replayer in replayers))
            who = "1 writer" if writers == 1 else f"{writers} writers"
            self._show_rates(f"{who} in one repository", *rates, target)

    def spread(self):
        """Each round has new repositories. The CPU time runs on until the machine is at rest."""
        small = self._folder / f"spread-{next(self._numbers)}.git"
        histories.generate(small, 500, 100, 10)
        original = self._copy(small)
        prepared = _prepare(small, [f"writer-{n}" for n in range(SPREAD_WRITERS)], SPREAD_PUSHES)

        def ours():
            repo = self._cluster.create()
            self._git(original, "push", "--quiet", "--mirror", repo.url)
            repo.optimize()
            return repo.url

        def theirs(metered):
            self._baseline.adopt(name := f"spread-{next(self._numbers)}", original)
            return self._baseline.url(name, metered=metered)

        def run(new_repository, authorization, meters, _):
            writers = [(Replayer(new_repository(), authorization, self._ca_file), each) for each in prepared]
            clusters.wait_for_rest(self._cluster)
            before = [meter() for meter in meters]
            rate = pushes_a_second(writers)
            clusters.wait_for_rest(self._cluster)
            spent = [meter() - earlier for meter, earlier in zip(meters, before, strict=True)]
            return rate, *(each / (SPREAD_WRITERS * SPREAD_PUSHES) for each in (max(spent), sum(spent)))

        daemons = [partial(clusters.cpu_seconds, [daemon]) for daemon in self._cluster.daemons]
        ours_run = partial(run, ours, self._authorizations[0], daemons)
        # Metering slows the baseline, so its rate and its CPU time come from different rounds.
        plain, metered = (
            partial(run, partial(theirs, each), self._authorizations[1], [self._baseline.cpu_seconds])
            for each in (False, True)
        )
        figures = in_turn(3, ours_run, plain, *([] if self._variant else [metered]))
        (rates, busiest, total), (their_rates, _, _), *rest = (zip(*each, strict=True) for each in figures)
        what = f"{SPREAD_WRITERS} writers, each in its own repository"
        self._show_rates(what, rates, their_rates, None if self._variant else 2.5)
        for _, _, their_total in rest:
            _show_cpu("in that run, the busiest process's CPU for a push", busiest, their_total, 0.1)
            _show_cpu("in that run, all servers' CPU for a push", total, their_total, None)

    def _show_rates(self, what, ours, theirs, at_least):
        ratio = median(ours) / median(theirs)
        target = mark_target(f"≥ {at_least}", ratio >= at_least) if at_least else ""
        figures = f"{median(ours):.0f}", f"{median(theirs):.0f}", f"{ratio:.2f}"
        row(f"{what}{self._variant}: pushes a second", len(ours), *figures, target)

    def _copy(self, source):
        return histories.copy(source, self._folder / f"client-{next(self._numbers)}.git")


def _prepare(path, branches, count):
    with ThreadPoolExecutor(2) as threads:
        return list(threads.map(lambda branch: prepare_pushes(path, branch, count), branches))


def _show_cpu(what, ours, theirs, at_most):
    ratio = median(ours) / median(theirs)
    target = mark_target(f"≤ {at_most}", ratio <= at_most) if at_most else ""
    row(what, len(ours), seconds(median(ours)), seconds(median(theirs)), f"{ratio:.3f}", target)
