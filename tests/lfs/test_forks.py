"""The rules of pools, for LFS objects."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.harness.lfs import Lfs, copies_on_disk, pointer_to, push_objects

AUTHOR = {"name": "Tess Ter", "email": "tess@example.com"}
visibilities = pytest.mark.parametrize("visibility", ["private", "public"])


def pushed(repo, work, ref="main"):
    data = os.urandom(500)
    push_objects(repo, work, {f"{data[:4].hex()}.bin": data}, ref)
    return data


def readable(repo, *contents):
    return [Lfs(repo).can_read(data) for data in contents]


def force_pushed_away(repo, work):
    data = pushed(repo, work)
    work.git("reset", "--hard", "HEAD~")
    work.git("push", "--force", repo.url, "main")
    return data


def merge(target, source, revision="main"):
    body = {"branch": "main", "revision": revision, "source_repository": source.path, "author": AUTHOR}
    return target.cluster.request("POST", f"{target.route}/merges", body)[0]


@visibilities
def test_a_fork_copies_no_bytes_and_outlives_its_parent(cluster, work, visibility):
    parent = cluster.create(visibility=visibility)
    data = pushed(parent, work)
    fork = parent.fork()
    grandchild = fork.fork()

    assert Lfs(fork).upload(data) == []
    fork.settle()
    assert len({Path(name).stat().st_ino for name in copies_on_disk(cluster, data)}) == 3
    parent.delete()
    fork.delete()
    grandchild.optimize(prune=True)
    assert readable(grandchild, data) == [True]


def test_only_a_public_read_write_member_feeds_the_pool(cluster, work):
    upstream = cluster.create(visibility="public")
    pushed(upstream, work)
    fork, sibling = upstream.fork(), upstream.fork()
    of_fork, later = pushed(fork, work), pushed(upstream, work)
    assert readable(sibling, later) == [False]
    for each in (fork, upstream):
        each.optimize()
    upstream.update(visibility="private")
    secret = pushed(upstream, work)
    upstream.optimize()

    assert readable(sibling, later, of_fork, secret) == [True, False, False]
    assert readable(upstream, later, of_fork, secret) == [True, False, True]


def test_a_private_fork_gets_its_parents_objects_as_they_were(cluster, work):
    parent = cluster.create()
    before = pushed(parent, work)
    fork = parent.fork()
    after, own = pushed(parent, work), pushed(fork, work)
    for each in (parent, fork):
        each.optimize()

    assert readable(fork, before, after, own) == [True, False, True]
    assert readable(parent, own) == [False]


@pytest.mark.parametrize("how", ["turning", "forking"])
def test_what_no_ref_reaches_does_not_become_public(cluster, work, how):
    repo = cluster.create()
    old = pushed(repo, work)
    work.git("rm", "--quiet", "*.bin")
    current, secret = pushed(repo, work), force_pushed_away(repo, work)
    Lfs(repo).upload(never_pushed := os.urandom(500))

    if how == "turning":
        repo.update(visibility="public")
    public = repo if how == "turning" else repo.fork(visibility="public")

    assert readable(public, old, current, secret, never_pushed) == [True, True, False, False]
    assert (public.info()["lfs_objects"], public.info()["lfs_size"]) == (2, 1000)


def test_a_push_whose_upload_was_dropped_by_turning_public_is_told_to_upload_again(cluster, work):
    repo, data = cluster.create(), os.urandom(500)
    Lfs(repo).upload(data)
    repo.update(visibility="public")
    work.commit("a.bin", pointer_to(data))

    assert b"is not here" in work.try_git("push", repo.url, "main").stderr
    assert Lfs(repo).upload(data)
    work.git("push", repo.url, "main")


def test_an_object_that_is_pushed_while_a_repository_turns_public_is_kept(cluster, work):
    repo = cluster.create()
    before = pushed(repo, work)
    with ThreadPoolExecutor(1) as thread:
        with cluster.failpoint("rewritten") as failpoint:
            turning = thread.submit(repo.update, visibility="public")
            failpoint.wait_reached()
            during = pushed(repo, work)
        turning.result()
    assert readable(repo, before, during) == [True, True]


def test_a_merge_brings_just_what_it_names_and_the_fork_holds(cluster, work):
    upstream, stranger = cluster.create(visibility="public"), cluster.create()
    pushed(upstream, work)
    upstream.update(require_lfs_objects=True)
    fork = upstream.fork(visibility="private")
    merged = pushed(fork, work)
    work.git("push", fork.url, "main:first")
    Lfs(stranger).upload(foreign := os.urandom(500))
    work.commit("claim.bin", pointer_to(foreign))
    work.git("push", fork.url, "main:second")
    unmerged = pushed(fork, work)

    assert merge(upstream, fork, "second") == 409
    assert readable(upstream, merged) == [False]
    assert merge(upstream, fork, "first") < 300
    upstream.update(require_lfs_objects=False)
    assert merge(upstream, fork, "second") < 300

    assert readable(upstream, merged, foreign, unmerged) == [True, False, False]
    assert upstream.info()["lfs_size"] == 500


def test_a_member_that_leaves_takes_what_its_pointers_name(cluster, work):
    upstream = cluster.create(visibility="public")
    shared = pushed(upstream, work)
    fork = upstream.fork()
    own = pushed(fork, work)
    work.git("reset", "--hard", "HEAD~")
    later = pushed(upstream, work)
    upstream.optimize()

    fork.leave()
    upstream.delete()

    assert readable(fork, shared, own, later) == [True, True, False]
    assert fork.info()["lfs_size"] == 1000


def test_a_member_that_joins_stops_listing_what_the_pool_has(cluster, work):
    upstream, copy = cluster.create(visibility="public"), cluster.create()
    data = pushed(copy, work)
    Lfs(upstream).upload(data)
    work.git("push", upstream.url, "main")

    copy.join(upstream)
    assert "prune_lfs" in copy.optimize()

    assert (copy.info()["lfs_size"], readable(copy, data)) == (0, [True])


def test_a_pool_counts_once_what_a_read_write_member_brings_again(cluster, work):
    upstream, copy = cluster.create(visibility="public"), cluster.create(visibility="public")
    common = pushed(upstream, work)
    upstream.fork()
    Lfs(copy).upload(common)
    own = pushed(copy, work)

    copy.join(upstream, role="read-write")
    copy.optimize()

    assert (copy.info()["lfs_size"], copy.network()["pool_lfs_size"]) == (0, 1000)
    assert readable(upstream, common, own) == [True, True]
