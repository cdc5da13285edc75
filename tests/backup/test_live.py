"""Backups of a cluster that does not hold still."""

import hashlib
import threading
from concurrent.futures import ThreadPoolExecutor

from millpond.client.client import Client
from millpond.tools.backup.check import check_backups
from millpond.tools.backup.restore import restore_backup
from millpond.tools.backup.take import take_backup
from tests.backup.steps import flip_a_byte, found, push
from tests.harness.load import Pushers
from tests.harness.waiting import wait_for


def read(cluster, capture, file):
    return b"".join(cluster.client.read_captured_file(capture, file))


def test_backups_taken_under_pushes_and_repacks_restore_whole(source, target, work, folder, tmp_path):
    upstream = source.create("acme/app", visibility="public")
    push(work, upstream)
    repos, stop, repacks = (
        [upstream, upstream.fork("you/app"), source.create("acme/lone")],
        threading.Event(),
        [],
    )

    def repack():
        while not stop.is_set():
            repacks.extend(repo.optimize(prune=True) for repo in repos)

    acknowledged = {}
    with Pushers(repos, tmp_path, 3) as pushers, ThreadPoolExecutor() as threads:
        repacking = threads.submit(repack)
        try:
            while len(acknowledged) < 4 or (len(repacks) < 6 and not repacking.done()):
                pushers.wait_for_more(3)
                before = dict(pushers.acknowledged)
                taken = take_backup(source.client, folder)
                assert (taken.repositories, taken.missed) == (3, [])
                acknowledged[taken.backup] = before
        finally:
            stop.set()
        repacking.result()
    assert not pushers.failures and any(repacks)

    assert {each.state for each in check_backups(folder)} == {"complete"}
    for number in list(acknowledged)[-2:]:
        # One that was captured with many packs would be repacked at once, under fsck.
        with target.failpoint("merged"), target.failpoint("rewritten"):
            assert len(restore_backup(target.client, folder, backup=number).restored) == 3
            assert len(found(target, "acme/app").network()["items"]) == 2
            for (repo, branch), commit in acknowledged[number].items():
                restored = found(target, repo.path)
                restored.fsck()
                clone = restored.clone(tmp_path / f"{number}-{branch}", "--bare")
                clone.git("merge-base", "--is-ancestor", commit, branch)
        for repo in repos:
            found(target, repo.path).delete()


def test_a_network_is_cut_at_one_moment_even_if_the_disk_lags(source, work):
    upstream = source.create("acme/app", visibility="public")
    push(work, upstream)
    fork, doomed = upstream.fork("you/app"), upstream.fork("old/app")
    fork.settle()

    with ThreadPoolExecutor() as threads, source.failpoint("capture-prepared") as prepared:
        capturing = threads.submit(source.client.capture_network, upstream.id)
        node = prepared.wait_reached()
        expected = {"acme/app": push(work, upstream)}
        upstream.optimize()
        doomed.delete()
        upstream.fork("new/app")
        expected["new/app"] = expected["acme/app"]
        with source.failpoint(f"apply-{fork.id}", node) as lagging:
            expected["you/app"] = push(work, fork, 200_000)
            lagging.wait_reached()
            prepared.open()
            capture = capturing.result()

    assert {
        each.path: read(source, capture, each.refs).split()[-2].decode() for each in capture.repositories
    } == expected
    assert not capture.repositories[0].objects.packs and capture.pool.objects.packs
    source.client.release_capture(capture)


def test_a_capture_outlasts_a_prune_a_move_and_a_deletion(source, work):
    repo = source.create()
    # A fork of a private repository stays behind, and keeps the set from being retired.
    repo.fork()
    push(work, repo, 200_000)
    capture, holders = source.client.capture_network(repo.id), repo.nodes()
    (pack,) = capture.repositories[0].objects.packs

    # A wildcard inside a set's folder would fail when that set is retired under it.
    kept = f"sets/*/files/{pack.data.digest[:2]}/{pack.data.digest}"
    assert any(list(n.data_dir.glob(kept)) for n in holders)

    push(work, repo)
    repo.optimize(prune=True)
    wait_for(lambda: not any(list(n.data_dir.glob(kept)) for n in source.nodes), "the pack to be swept")
    repo.move(holders[0], *(node for node in source.nodes if node not in holders))
    repo.delete()
    assert hashlib.sha256(read(source, capture, pack.data)).hexdigest() == pack.data.digest

    (held,) = (
        path for n in source.nodes for path in n.data_dir.glob(f"scratch/capture-*/{pack.data.digest}")
    )
    source.client.release_capture(capture)
    wait_for(lambda: not held.parent.exists(), "the capture's files to go")


def test_repositories_that_are_renamed_or_deleted_meanwhile(source, folder):
    first, second, third = source.create("a/one"), source.create("a/two"), source.create("a/three")

    class Meddler:
        """The real client, with an admin at work between two captures."""

        def __getattr__(self, name):
            return getattr(source.client, name)

        def capture_network(self, repository):
            if repository == second.id:
                first.update(path="a/zero")
                second.update(path="a/one")
                third.delete()
            return source.client.capture_network(repository)

    assert take_backup(Meddler(), folder).missed == []
    assert sorted(restore_backup(source.client, folder, skip_existing=True).skipped) == ["a/one", "a/zero"]


def test_a_damaged_replica_is_repaired_and_not_copied(source, work, folder):
    repo = source.create()
    push(work, repo, 200_000)
    directories, damaged = repo.directories(), []

    class Unlucky(Client):
        """Whichever node serves it first has the damaged copy."""

        def capture_network(self, repository):
            capture = super().capture_network(repository)
            if not damaged:
                (holder,) = (node for node in source.nodes if node.storage_id in capture.id)
                damaged.extend(directories[holder.name].glob("objects/pack/*.pack"))
                flip_a_byte(*damaged)
            return capture

    assert take_backup(Unlucky(source.url, source.token), folder).missed == [] and damaged
    assert [each.state for each in check_backups(folder)] == ["complete"]
    repo.fsck()
