"""Reads through the API, against the git commands that give the same answers in a bare clone."""

import itertools
import os
import subprocess

from benchmarks import clusters, histories
from benchmarks.table import compare, heading, in_turn, timed
from tests.harness.git import git

PARTS = ("browsing",)
_ROUNDS = 11
_WORD = os.environ.get("MILLPOND_BENCH_QUERY", "zmalloc")


def run(folder, repository):
    clone = folder / "browsed.git"
    histories.clone_or_generate(repository, clone, commits=3000, blob_bytes=200, refs=10)
    tip = git(clone, "rev-parse", "HEAD")
    top = "src" if git(clone, "ls-tree", tip, "src") else "part-1"
    entries = git(clone, "ls-tree", "--name-only", tip, f"{top}/").split()
    changes = git(clone, "log", "--format=", "--name-only", tip, "--", top).split()
    by_changes = sorted(entries, key=changes.count)
    commits = git(clone, "rev-list", "-100", tip).split()

    def stock(*args):
        return subprocess.run(["git", *args], cwd=clone, stdout=subprocess.PIPE, check=False).stdout

    with clusters.running(folder / "browsing") as (cluster, _):
        repo = cluster.create()
        git(clone, "push", "--quiet", repo.url, "refs/heads/*", "refs/tags/*", timeout=None)
        cluster.client.optimize_repository(repo.id)
        browser, editor = cluster.client.browser(repo.id), cluster.client.editor(repo.id)
        writes = itertools.count()

        def first_time(read):
            """Any write empties the repository's part of the cache."""

            def measure(_):
                branch = f"bench-{next(writes)}"
                editor.update_refs([(f"refs/heads/{branch}", None, tip)])
                clusters.wait_for_replicas(cluster)
                return timed(read)

            return measure

        def rows(work, read, command, target, repeat_target=None, rounds=_ROUNDS):
            read()
            clusters.wait_for_rest(cluster)
            ours, theirs = in_turn(rounds, first_time(read), lambda _: timed(command))
            compare(work, ours, theirs, at_most=target)
            compare(f"{work}, repeated", [timed(read) for _ in range(rounds)], theirs, at_most=repeat_target)

        heading("read", "runs", "Millpond: median / p99", "against: median / p99", "ratio", "target")
        assert [each.id for each in browser.commits(commits)] == commits
        clusters.wait_for_rest(cluster)
        many, one = in_turn(
            101, lambda _: timed(browser.commits, commits), lambda n: timed(browser.commit, commits[n % 100])
        )
        compare("100 commits, against one", many, one, at_most=3)

        def listed():
            return [each.last_commit.id for each in browser.tree(top, tip, last_commit=True, page_size=1000)]

        def logged():
            return [stock("log", "-1", "--format=%H", tip, "--", each).decode().strip() for each in entries]

        assert listed() == logged()
        work = f"{top}/ with the last commits of its {len(entries)} entries"
        rows(work, listed, logged, 0.1, rounds=5)

        def blame(path, *targets):
            theirs = ("blame", "--porcelain", tip, "--", path)
            rows(
                f"blame of {path}",
                lambda: list(browser.blame(path, tip)),
                lambda: stock(*theirs),
                *targets,
                rounds=5,
            )

        blame(by_changes[-1], 1.2, 0.2)
        blame(by_changes[len(by_changes) // 2], 1.2, 0.2)

        def search():
            return list(browser.search(_WORD, tip, page_size=1000))

        def grep():
            return stock("grep", "-n", "-I", "-F", _WORD, tip)

        assert len(search()) == grep().count(b"\n")
        rows(f"search for {_WORD}, {len(search())} lines", search, grep, 1.2, 0.2)

        git(clone, "commit-graph", "write", "--reachable")
        ours, theirs = in_turn(5, first_time(listed), lambda _: timed(logged))
        compare(f"{work}, if the clone has a commit-graph", ours, theirs)
