"""A purged object does not come back by any route, until its block is lifted."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.client.edit import person, write
from millpond.errors import InvalidRequest
from millpond.tools.backup import restore_backup, take_backup
from tests.backup.steps import found
from tests.harness import disks
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.node.test_batched_pushes import queued
from tests.partial.steps import stored
from tests.purges.steps import refused

WHO = person("Ada", "ada@example.com")


@pytest.mark.parametrize("visibility", ["public", "private"])
def test_pushes_and_api_commits_are_refused_in_all_that_comes_of_a_network(cluster, leaked, work, visibility):
    repo, fork, secret = leaked(cluster, visibility=visibility)
    repo.purge(secret.blob)
    later = [fork.fork(), repo.fork(visibility="public"), cluster.create()]
    later[2].join(later[1])
    fork.leave()
    assert all(refused(each, work, secret) for each in (repo, fork, *later))
    with pytest.raises(InvalidRequest, match="was purged"):
        cluster.client.editor(repo.id).commit(
            "main",
            [write("again", secret.data)],
            message="Again",
            author=WHO,
            parent=repo.refs()["refs/heads/main"],
        )
    assert disks.files_with(secret.sample, *cluster.daemons) == []

    (block,) = (each for each in cluster.client.list_blocks() if each.object == secret.blob)
    assert (block.repositories, block.purged_from) == (5, repo.path)
    cluster.client.lift_block(secret.blob)
    assert not any(refused(each, work, secret) for each in (repo, later[0]))


def test_a_push_in_a_batch_is_refused_alone(cluster, leaked, work):
    repo, _, secret = leaked(cluster)
    repo.purge(secret.blob)
    commits = [work.git("commit-tree", "-p", "HEAD", "-m", n, "HEAD^{tree}") for n in range(4)]

    def push(commit):
        return raw_push(repo, [(ZERO, commit, f"refs/heads/{commit}")], pack_of(work, commit, "^main"))

    with ThreadPoolExecutor(5) as threads, cluster.failpoint("push-planned") as failpoint:
        first = threads.submit(push, commits[0])
        failpoint.wait_reached()
        with queued(cluster, 3) as in_queue:
            others = [threads.submit(push, each) for each in commits[1:]]
            in_queue.wait_reached()
        # It never joins the queue, so its refusal comes while the others still wait.
        assert "was purged" in threads.submit(push, secret.commit).result(timeout=30)[0]
        assert not any(each.done() for each in (first, *others))
    assert [each.result()[0] for each in (first, *others)] == ["unpack ok"] * 4
    assert not repo.can_fetch(secret.blob)


def test_a_merge_that_would_make_the_object_again_is_refused(cluster, work):
    repo, lines = cluster.create(), [f"{cluster.unused_path()} {n}\n" for n in range(20)]
    work.commit(data="".join(lines))
    work.git("checkout", "-b", "side")
    work.commit(data="".join(["user\n", *lines]))
    work.git("checkout", "main")
    work.commit(data="".join([*lines, "password\n"]))
    work.git("push", repo.url, "main", "side")
    merged = work.git("hash-object", "--stdin", stdin="".join(["user\n", *lines, "password\n"]))
    repo.purge(merged, allow_unknown=True)
    with pytest.raises(InvalidRequest, match=f"object {merged} was purged"):
        cluster.client.editor(repo.id).merge("main", "side", author=WHO)


@pytest.mark.parametrize("blobs", ["imported", "loaded", "promised"])
def test_a_sync_does_not_bring_it_back_and_the_origin_is_not_asked_for_it(cluster, origin, tmp_path, blobs):
    origin.work.history(3)
    data = os.urandom(2000)
    origin.work.commit("kept")
    commit, blob = origin.work.commit("secret", data), origin.work.git("rev-parse", "HEAD:secret")
    kept = origin.work.git("rev-parse", "HEAD:kept")
    repo = cluster.import_from(
        origin, visibility="public", **{} if blobs == "imported" else {"filter": "blob:none"}
    )
    repo.fork().delete()
    if blobs == "loaded":
        assert repo.can_fetch(blob)
    assert repo.purge(blob, dry_run=True)["holders"][0]["refs"] == ["refs/heads/main"]
    origin.work.git("reset", "--hard", "HEAD~")
    repo.sync(url=origin.url)

    repo.purge(blob)
    assert disks.files_with(data[100:164], *cluster.daemons) == []
    assert {blob, commit}.isdisjoint(stored(repo))
    origin.work.git("reset", "--hard", commit)
    job = cluster.finish(cluster.begin(f"{repo.route}/sync", {"url": origin.url}), "failed")
    assert f"object {blob} was purged" in job["error"]["message"]
    assert (repo.can_fetch(blob), repo.can_fetch(kept)) == (False, True)
    repo.clone(tmp_path / "copy")
    repo.fsck()


def test_a_restore_does_not_bring_it_back_and_a_later_backup_keeps_the_block(
    new_cluster, cluster, leaked, work, tmp_path
):
    own = new_cluster(1)
    leaks = [leaked(own, visibility=visibility) for visibility in ("public", "private")]
    early = own.create()
    work.git("push", early.url, f"{leaks[1][2].commit}:refs/heads/main")
    take_backup(own.client, tmp_path / "before")
    work.git("push", "--force", early.url, "main")
    early.update(path="renamed")
    for repo, _, secret in (*leaks, (early, None, leaks[1][2])):
        repo.purge(secret.blob)
    survivor, _, secret = leaks[1]
    survivor.update(path=cluster.unused_path() + "-restored")
    take_backup(own.client, tmp_path / "after")
    for each in list(own.client.list_repositories()):
        own.client.delete_repository(each.id, permanent=True)

    restored = restore_backup(own.client, tmp_path / "before")
    assert restored.restored == [] and len(restored.failed) == 5
    assert all("was purged" in each.message for each in restored.failed)
    assert {each.repositories for each in own.client.list_blocks()} == {0}
    own.client.lift_block(leaks[0][2].blob)
    assert len(restore_backup(own.client, tmp_path / "before").restored) == 2

    restore_backup(cluster.client, tmp_path / "after", repository=survivor.path)
    assert refused(found(cluster, survivor.path), work, secret)
