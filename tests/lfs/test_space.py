"""LFS objects that no pointer names give their space back, and no others do."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.node.lfs.compactor import MOST_INDEXES
from tests.harness import disks
from tests.harness.lfs import Lfs, copies_on_disk, oid_of, pointer_to, push_objects
from tests.harness.waiting import wait_for


def drop_last_commit(work, *repos):
    work.git("reset", "--hard", "HEAD~")
    for repo in repos:
        work.git("push", "--force", repo.url, "main")


def wait_until_gone(cluster, *contents):
    wait_for(lambda: not any(copies_on_disk(cluster, data) for data in contents), "the objects to be deleted")


def test_a_prune_drops_at_once_all_but_what_is_named_or_awaited(cluster, work):
    repo = cluster.create()
    lfs, (kept, small, large, renewed, awaited) = Lfs(repo), map(os.urandom, (10, 10, 200_000, 10, 10))
    # Also as an editor on Windows would save the pointer.
    lfs.upload(kept)
    work.commit("kept", pointer_to(kept).replace("\n", "\r\n"))
    push_objects(repo, work, {"small": small, "large": large, "renewed": renewed})
    work.git("reset", "--hard", "HEAD~2")
    drop_last_commit(work, repo)
    lfs.upload(renewed, awaited)
    assert "prune_lfs" not in repo.optimize()

    assert "prune_lfs" in repo.optimize(prune=True)

    assert list(map(lfs.can_read, (kept, small, large, renewed, awaited))) == [True, False, False, True, True]
    assert repo.info()["lfs_size"] == 30
    wait_until_gone(cluster, small, large)
    assert lfs.upload(large) and lfs.can_read(large)


def test_a_pool_keeps_an_object_while_any_member_has_its_pointer(cluster, work):
    upstream, data = cluster.create(visibility="public"), os.urandom(100)
    work.commit()
    push_objects(upstream, work, {"a.bin": data})
    fork = upstream.fork()
    drop_last_commit(work, upstream)
    upstream.optimize(prune=True, prune_pool=True)
    assert Lfs(fork).can_read(data)

    work.git("push", "--force", fork.url, "main")
    assert "pool prune_lfs" in fork.optimize(prune=True, prune_pool=True)

    assert not Lfs(fork).can_read(data)
    wait_until_gone(cluster, data)


def test_a_read_write_member_prunes_before_it_feeds_the_pool(cluster, work):
    upstream, data = cluster.create(visibility="public"), os.urandom(100)
    work.commit()
    fork = upstream.fork()
    push_objects(upstream, work, {"a.bin": data})
    drop_last_commit(work, upstream)

    upstream.optimize(prune=True)

    assert not Lfs(fork).can_read(data)


def test_a_pointer_that_is_pushed_during_a_prune_keeps_its_object(cluster, work):
    repo, data = cluster.create(), os.urandom(100)
    work.commit()
    commit = push_objects(repo, work, {"a.bin": data})
    drop_last_commit(work, repo)

    with ThreadPoolExecutor(1) as thread:
        with cluster.failpoint("lfs-searched") as failpoint:
            pruning = thread.submit(repo.optimize, prune=True)
            failpoint.wait_reached()
            work.git("push", repo.url, f"{commit}:refs/heads/back")
        assert "prune_lfs" not in pruning.result()
    assert Lfs(repo).can_read(data)


def test_deleting_a_repository_frees_only_what_no_other_lists(cluster):
    (one, other), (own, common) = (cluster.create(), cluster.create()), map(os.urandom, (100, 100))
    Lfs(one).upload(own, common)
    Lfs(other).upload(common)
    one.settle()
    other.settle()
    assert len(copies_on_disk(cluster, own)) == 3

    one.delete()

    wait_until_gone(cluster, own)
    assert len(copies_on_disk(cluster, common)) == 3


def test_the_grace_period_runs_from_the_last_batch_answer(new_cluster, work):
    cluster = new_cluster(1, {"prune_after": "3s", "housekeeping_delay": "100ms"})
    lfs, (named, renewed, forgotten) = Lfs(cluster.create()), map(os.urandom, (10, 10, 10))
    push_objects(lfs.repo, work, {"a.bin": named})
    lfs.upload(renewed, forgotten)

    def renew_until_the_other_is_gone():
        assert lfs.upload(renewed) == []
        return lfs.request("HEAD", f"objects/{oid_of(forgotten)}").status == 404

    wait_for(renew_until_the_other_is_gone, "the grace period to end")
    assert lfs.can_read(renewed)
    wait_until_gone(cluster, forgotten, renewed)
    assert lfs.can_read(named)


def test_a_record_lists_few_indexes_however_many_uploads_it_has_had(cluster):
    lfs, contents = Lfs(cluster.create()), [os.urandom(20) for _ in range(400)]
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda at: lfs.upload(*contents[at : at + 50]), range(0, 400, 50)))

    assert lfs.upload(*contents) == []
    assert (lfs.repo.info()["lfs_objects"], lfs.repo.info()["lfs_size"]) == (400, 8000)
    for directory in lfs.repo.directories().values():
        assert 0 < len(list(directory.glob("objects/info/lfs-*"))) <= MOST_INDEXES


@pytest.mark.parametrize("named", ["pointer", "object"])
@pytest.mark.parametrize("visibility", ["private", "public"])
def test_a_purge_removes_an_object_with_its_pointers(cluster, work, named, visibility):
    repo, (kept, secret) = cluster.create(visibility=visibility), map(os.urandom, (100, 2000))
    push_objects(repo, work, {"kept.bin": kept, "secret.bin": secret})
    pointer, fork = work.git("rev-parse", "HEAD:secret.bin"), repo.fork()
    oid = pointer if named == "pointer" else oid_of(secret)
    drop_last_commit(work, repo)
    assert [each["path"] for each in repo.purge(oid, dry_run=True)["holders"]] == [fork.path]
    work.git("push", "--force", fork.url, "main")

    result = repo.purge(oid)

    assert sorted(result["objects"]) == sorted([pointer, oid_of(secret)])
    assert [each["kind"] for each in result["not_reached"]] == ["backups"]
    assert not disks.files_with(secret, *cluster.daemons)
    for lfs in map(Lfs, (repo, fork)):
        assert (lfs.can_read(kept), lfs.can_read(secret)) == (True, False)
        assert "was purged" in lfs.batch("upload", secret)[0]["error"]["message"]
        assert lfs.request("PUT", f"objects/{oid_of(secret)}/2000", secret).status == 409
    for each in result["objects"]:
        cluster.api("DELETE", f"/blocks/{each}")
    assert Lfs(fork).upload(secret)
