"""A pool loses no object that a member needs, and none at all unless asked."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.client import Client
from millpond.cluster.errors import Forbidden
from millpond.tools.backup import restore_backup, take_backup
from millpond.tools.importing import import_from_cluster
from tests.backup.steps import found
from tests.harness import disks
from tests.harness.git import git
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.networks.steps import files, force_push_away_a_secret, held_at, own_objects, push_commit, revive

# The first is between the two passes. At the second, pushes wait and forks and joins do not.
BEFORE_THE_ENTRY = ["pool-pruned", "pool-prune-checked"]


@pytest.fixture
def dead(upstream, work):
    """A commit that only the pool has. The network has one more member."""
    commit = force_push_away_a_secret(upstream, work)
    upstream.fork()
    return commit


def prune(repo):
    assert "pool prune" in repo.optimize(prune_pool=True)


def test_the_space_comes_back_and_the_bitmap_stays(cluster, upstream, work):
    data = os.urandom(200_000)
    commit = work.commit("dead", data)
    work.git("push", upstream.url, "main")
    fork = upstream.fork()
    fork.optimize()
    work.git("push", "--force", upstream.url, "main~:main")
    assert "pool prune" not in upstream.optimize(prune_pool=True)
    work.git("push", "--force", fork.url, "main~:main")
    fork.optimize(prune=True)
    assert fork.can_fetch(commit)

    report = cluster.client.optimize_repository(fork.id, prune_pool=True)
    assert report.bytes_before - report.bytes_after > 190_000
    assert not fork.can_fetch(commit) and not upstream.can_fetch(commit)
    wait_for(lambda: not disks.files_with(data[1000:1064], *cluster.nodes), "the disks to be freed")
    assert fork.optimize(prune_pool=True) == []
    pool = disks.pool_directories(fork)["node-1"]
    assert (len(files(pool, "pack")), len(files(pool, "bitmap"))) == (1, 1)
    git(pool, "commit-graph", "verify")
    fork.fsck()


def test_what_a_members_own_unreachable_objects_refer_to_stays(upstream, work, dead):
    fork = upstream.fork()
    revive(fork, work, dead)
    work.git("push", fork.url, ":refs/heads/revived")
    assert "pool prune" not in upstream.optimize(prune_pool=True)
    fork.fsck()
    assert {"prune", "pool prune"} <= set(fork.optimize(prune=True, prune_pool=True))
    assert not upstream.can_fetch(dead)


def test_it_takes_admin_access_to_the_read_write_members(cluster, upstream, dead):
    fork = upstream.fork()

    def prune_as(*repos):
        token = cluster.client.create_token([repo.path for repo in repos], "admin").token
        return Client(cluster.url, token).optimize_repository(fork.id, prune_pool=True)

    with pytest.raises(Forbidden, match="pruning the pool needs admin access to the network's read-write"):
        prune_as(fork)
    assert fork.can_fetch(dead)
    prune_as(fork, upstream)
    assert not fork.can_fetch(dead)


def test_a_push_that_commits_first_keeps_what_it_needs(cluster, upstream, work, dead):
    other = force_push_away_a_secret(upstream, work)
    upstream.optimize()
    fork = upstream.fork()
    with held_at(cluster, "pool-pruned", lambda: prune(upstream)) as pruning:
        assert revive(fork, work, dead) == ["unpack ok", "ok refs/heads/revived"]
    pruning.result()
    assert (fork.can_fetch(dead), fork.can_fetch(other)) == (True, False)
    fork.fsck()


@pytest.mark.parametrize("push", ["child", "ref alone", "whole"])
def test_a_push_that_was_checked_first_is_checked_again(cluster, upstream, work, dead, push):
    fork, create = upstream.fork(), [(ZERO, dead, "refs/heads/revived")]
    send = {
        "child": lambda: revive(fork, work, dead),
        "ref alone": lambda: raw_push(fork, create, pack_of(work)),
        "whole": lambda: raw_push(fork, create, pack_of(work, dead, "^main")),
    }[push]
    with held_at(cluster, "push-checked", send) as pushing:
        prune(upstream)
    assert ("refs/heads/revived" in fork.refs()) == (push == "whole")
    assert push == "whole" or "is neither in" in " ".join(pushing.result())
    fork.fsck()


@pytest.mark.parametrize("point", BEFORE_THE_ENTRY)
def test_a_fork_that_commits_first_is_whole_after_the_prune(cluster, upstream, work, dead, point):
    with held_at(cluster, point, lambda: prune(upstream)) as pruning:
        fork = upstream.fork()
    pruning.result()
    assert not fork.can_fetch(dead)
    fork.fsck()


def test_a_fork_that_read_its_refs_first_reads_them_again(cluster, upstream, work):
    upstream.fork().delete()
    doomed = push_commit(upstream, work)
    upstream.optimize()
    with held_at(cluster, "fork-checked", upstream.fork) as forking:
        work.git("push", "--force", upstream.url, "main~:main")
        prune(upstream)
    fork = forking.result()
    assert fork.refs() == upstream.refs() and not fork.can_fetch(doomed)
    fork.fsck()


@pytest.mark.parametrize("point", BEFORE_THE_ENTRY)
def test_a_join_that_commits_first_keeps_what_the_joiner_has_given_up(cluster, upstream, work, dead, point):
    copy = cluster.create()
    work.git("push", copy.url, f"{dead}:refs/heads/main")
    with held_at(cluster, point, lambda: prune(upstream)) as pruning:
        copy.join(upstream)
        assert own_objects(copy) == 0
    pruning.result()
    assert copy.can_fetch(dead)
    copy.fsck()


def test_a_join_that_found_its_duplicates_first_looks_again(cluster, upstream, work, dead):
    copy, other = cluster.create(), force_push_away_a_secret(upstream, work)
    upstream.optimize()
    work.git("push", copy.url, f"{dead}:refs/heads/main")
    with ThreadPoolExecutor(1) as thread, held_at(cluster, "merged", lambda: copy.join(upstream)) as joining:
        pruning = thread.submit(prune, upstream)
        wait_for(lambda: not upstream.can_fetch(other), "the prune")
    pruning.result()
    joining.result()
    assert (copy.can_fetch(dead), own_objects(copy)) == (True, 0)
    copy.fsck()


@pytest.mark.parametrize("tool", ["restore", "import"])
def test_a_member_that_is_being_brought_in_arrives_whole(cluster, new_cluster, work, tmp_path, tool):
    source = new_cluster(1)
    first = source.create(cluster.unused_path() + "-first", visibility="public")
    work.history(3)
    work.git("push", first.url, "main")
    second = first.fork(first.path + "-fork")
    work.git("push", "--force", first.url, "main~:main")
    take_backup(source.client, tmp_path / "backup")

    def bring(repo):
        if tool == "restore":
            return restore_backup(cluster.client, tmp_path / "backup", repository=repo.path)
        return import_from_cluster(cluster.client, source.client, [repo.path])

    bring(first)
    with held_at(cluster, "install-checked", lambda: bring(second)) as bringing:
        prune(found(cluster, first.path))
    assert not bringing.result().failed
    copy = found(cluster, second.path)
    assert copy.refs() == second.refs()
    copy.fsck()
