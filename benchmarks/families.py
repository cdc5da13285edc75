"""The disk that many private forks take, and the time of a clone of the last."""

import itertools
import shutil
from contextlib import suppress
from functools import partial
from statistics import median

from benchmarks import clusters, histories
from benchmarks.table import heading, in_turn, mark_target, row, seconds, timed
from millpond.tools.backup import restore_backup, take_backup
from tests.harness import disks
from tests.harness import git as stock
from tests.harness.waiting import wait_for

FORKS, COMMITS, CLONES = 100, 1000, 7

git = partial(stock.git, timeout=None)


def run(folder, repository, replay):
    """The parent takes new commits that each change one file, or with `replay` the history's last ones."""
    folder = folder / ("replayed" if replay else "new-commits")
    folder.mkdir()
    source = folder / "family-source.git"
    histories.clone_or_generate(repository, source, 30_000, 4000, 10)
    branch = git(source, "symbolic-ref", "HEAD")
    if not replay:
        git(source, "update-ref", branch, histories.add_commits(source, "later", COMMITS)[-1])
    commits = git(source, "rev-list", "--first-parent", "--reverse", f"-{COMMITS + 1}", branch).split()
    earlier = git(source, "for-each-ref", "--format=%(refname)", f"--no-contains={commits[0]}").split()

    heading("private forks", "one repository", f"with {FORKS} forks", "ratio", "target")
    with clusters.running(folder / "families") as (cluster, _):
        parent, plain = (cluster.create(f"family/{name}") for name in ("parent", "plain"))
        git(source, "push", "--quiet", plain.url, *earlier, branch)
        plain.optimize(prune=True)
        one = _disk_of(cluster)
        plain.delete()

        git(source, "push", "--quiet", parent.url, *earlier, f"{commits[0]}:{branch}")
        forks = []
        for number, commit in enumerate(commits[1:], 1):
            git(source, "push", "--quiet", parent.url, f"{commit}:{branch}")
            if number % (COMMITS // FORKS) == 0:
                forks.append(parent.fork(f"family/fork-{len(forks) + 1}"))
                own = histories.add_commits(source, f"own-{number}", 1, commit)[-1]
                git(source, "push", "--quiet", forks[-1].url, f"{own}:refs/heads/own")
        for prune, repo in itertools.product([False, True, False], [parent, *forks]):
            repo.optimize(prune=prune)
        _report("after housekeeping and a prune of each", cluster, one)

        leaving = cluster.nodes[0]
        cluster.add_node()
        cluster.finish(cluster.begin(f"/storages/{leaving.name}/drain"), timeout=3600)
        _optimize_all(cluster)
        _report("after a drain", cluster, one)
        take_backup(cluster.client, folder / "family-backup")
        clones = _time_clones(folder, cluster, forks[-1])

    with clusters.running(folder / "families-restored") as (cluster, _):
        assert not restore_backup(cluster.client, folder / "family-backup").failed
        _optimize_all(cluster)
        _report("after a restore into a new cluster", cluster, one)

    heading("private forks", "a plain repacked copy", "the last fork", "ratio", "target")
    theirs, ours = map(median, clones)
    row(
        "a clone",
        seconds(theirs),
        seconds(ours),
        f"{ours / theirs:.2f}",
        mark_target("≤ 1.1", ours <= 1.1 * theirs),
    )


def _optimize_all(cluster):
    for each in list(cluster.client.list_repositories()):
        cluster.client.optimize_repository(each.id)


def _disk_of(cluster):
    """Of the fullest node, once the files that no record lists have gone. Hard links count once."""

    def is_swept():
        with suppress(FileNotFoundError):
            files = (path.stat() for node in cluster.nodes for path in node.data_dir.glob("sets/*/files/*/*"))
            return not any(each.st_nlink == 1 for each in files)

    clusters.wait_for_replicas(cluster)
    wait_for(
        lambda: not any(list(node.data_dir.glob("scratch/*")) for node in cluster.nodes), "views to go", 120
    )
    wait_for(is_swept, "a checkpoint", 180)
    return max(disks.bytes_on_disk(node.data_dir) for node in cluster.nodes)


def _report(when, cluster, one):
    all_of_them = _disk_of(cluster)
    ratio = all_of_them / one
    row(
        when,
        f"{one / 1e6:.0f} MB",
        f"{all_of_them / 1e6:.0f} MB",
        f"{ratio:.2f}",
        mark_target("< 1.3", ratio < 1.3),
    )


def _time_clones(folder, cluster, fork):
    """Each is a first clone: a change of settings before it keeps the pack cache out."""
    copy = folder / "family-copy.git"
    git(folder, "clone", "--quiet", "--bare", fork.url, copy)
    plain = cluster.create("family/copy")
    git(copy, "push", "--quiet", "--mirror", plain.url)
    plain.optimize(prune=True)

    def clone(repo, number):
        shutil.rmtree(copy)
        repo.update(quota=2**40 + number)
        clusters.wait_for_rest(cluster)
        return timed(git, folder, "clone", "--quiet", "--bare", repo.url, copy)

    return in_turn(CLONES, partial(clone, plain), partial(clone, fork))
