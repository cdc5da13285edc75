"""A node that was down, or that crashed at a bad moment, comes back whole."""

import os
import shutil

import pytest

from tests.harness import disks
from tests.harness.git import git, parse_refs
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to


def checkpoints(node):
    return node.log_text().count("] checkpoint ")


def follower_of(repo):
    return next(node for node in repo.cluster.nodes if node is not repo.cluster.leader_of(repo))


def wait_for_checkpoints(repo, work, nodes):
    """Two each, so that the second began after all that came before."""
    for _ in range(2):
        before = [checkpoints(node) for node in nodes]
        work.commit()
        work.git("push", repo.url, "main")
        wait_for(lambda: all(checkpoints(n) > b for n, b in zip(nodes, before, strict=True)), "checkpoints")  # noqa: B023


@pytest.mark.parametrize("compacted", [False, True])
def test_a_node_that_was_down_catches_up_unprompted(new_cluster, work, compacted):
    cluster = new_cluster(node_settings={"checkpoint_entries": 1 if compacted else 5000})
    upstream, doomed = cluster.create(visibility="public"), cluster.create(visibility="public")
    work.commit()
    work.git("push", upstream.url, "main", "main:refs/heads/a")
    doomed_fork = doomed.fork()
    doomed_fork.settle()
    absent = follower_of(upstream)
    absent.kill()

    work.commit(data=os.urandom(500_000))
    work.git("push", upstream.url, "main", ":a", "main:refs/heads/a/b")
    fork = upstream.fork()
    doomed.delete()
    doomed_fork.delete()
    if compacted:
        wait_for_checkpoints(fork, work, [node for node in cluster.nodes if node is not absent])
    absent.start()

    wait_for(lambda: len(disks.replica_directories(absent)) == 3 and fork.settle(), "the node to catch up")
    upstream.fsck()
    fork.fsck()
    wait_for(lambda: len(disks.replica_directories(absent)) == 3, "what was deleted to go")
    assert ("replicating" in absent.log_text()) == compacted


def test_a_replay_mends_all_that_was_not_synced_and_clears_what_was_left(new_cluster, work):
    cluster = new_cluster(nodes=1)
    repo, (node,) = cluster.create(), cluster.nodes
    for refspec in ("main", "main:refs/heads/a", ":a", "main:refs/heads/a/b", "main"):
        work.commit()
        work.git("push", repo.url, refspec)
        # Or the replica would take them in one step, and have no loose ref.
        repo.settle()
    refs, (directory,) = repo.refs(), repo.directories().values()
    node.kill()

    for path in [directory / "HEAD", directory / "refs/heads/main", *directory.glob("objects/pack/*")]:
        path.write_bytes(b"")
    leftovers = [
        directory / name for name in ("packed-refs.lock", "refs/heads/main.lock", "objects/pack/tmp_pack")
    ]
    leftovers += [node.data_dir / "scratch/quarantine-x/pack", directory.parent / "999-1.git/HEAD"]
    for path in leftovers:
        path.parent.mkdir(exist_ok=True)
        path.touch()
    node.start()

    assert repo.refs() == refs
    repo.fsck()
    assert parse_refs(git(directory, "show-ref")) == refs
    wait_for(lambda: not any(path.exists() for path in leftovers), "the leftovers to go")


@pytest.mark.parametrize("point", ["checkpoint-flushed", "checkpoint-compacted"])
def test_a_crash_during_a_checkpoint_loses_nothing(new_cluster, work, point):
    cluster = new_cluster(nodes=1, node_settings={"checkpoint_entries": 4})
    repo, (node,) = cluster.create(), cluster.nodes
    with cluster.failpoint(point) as failpoint:
        for number in range(8):
            work.commit(data=os.urandom(200_000 if number % 2 else 10))
            work.git("push", repo.url, "main", f"main:refs/heads/b{number}")
            if number == 4:
                failpoint.wait_reached()
        refs = repo.refs()
        node.kill()
    node.start()
    assert repo.refs() == refs
    repo.fsck()


def test_the_log_is_not_compacted_past_what_is_on_disk(new_cluster, work):
    cluster = new_cluster(node_settings={"checkpoint_entries": 1})
    repo, other = cluster.create(), cluster.create()
    slow = follower_of(repo)
    with cluster.failpoint(f"apply-{repo.id}", slow) as failpoint:
        commit = work.commit()
        work.git("push", repo.url, "main")
        failpoint.wait_reached()
        wait_for_checkpoints(other, work, [node for node in cluster.nodes if node is not slow])
        slow.kill()
    slow.start()
    repo.settle()
    assert Direct(cluster, slow).refs(route_to(repo)) == {"refs/heads/main": commit}
    assert f"repository={repo.path}\n" not in slow.log_text()


def test_a_replica_that_cannot_be_written_is_marked_damaged_and_then_repaired(new_cluster, work):
    cluster = new_cluster(node_settings={"checkpoint_entries": 1})
    repo, other = cluster.create(), cluster.create()
    victim = follower_of(repo)
    directory = repo.directories()[victim.name]
    # A checkpoint may notice at once, and the repair must not come between these two.
    with cluster.failpoint(f"apply-{repo.id}", victim):
        shutil.rmtree(directory)
        directory.touch()
    commit = work.commit()
    work.git("push", repo.url, "main")
    wait_for(lambda: {r["storage"]: r["state"] for r in repo.replicas()}[victim.name] == "damaged", "damage")

    wait_for_checkpoints(other, work, [victim])
    other.fsck()
    assert repo.refs() == {"refs/heads/main": commit}
    directory.unlink()
    repo.fsck()


def test_stock_git_reads_a_replica_with_the_cluster_stopped(new_cluster, work, tmp_path):
    cluster = new_cluster(nodes=1)
    upstream = cluster.create(visibility="public")
    work.history(3, tagged=True)
    work.git("push", "--mirror", upstream.url)
    fork = upstream.fork()
    (directory,) = fork.directories().values()
    commit = work.commit()
    work.git("push", fork.url, "main")
    cluster.nodes[0].stop()
    git(tmp_path, "clone", "--no-local", directory, "copy")
    assert git(tmp_path / "copy", "rev-parse", "HEAD") == commit


def test_a_deleted_repositorys_space_is_freed(new_cluster, work):
    cluster = new_cluster(nodes=1, node_settings={"checkpoint_bytes": "1MiB"})
    repo, (node,) = cluster.create(), cluster.nodes
    work.commit(data=os.urandom(3 << 20))
    work.git("push", repo.url, "main")
    repo.settle()
    assert disks.bytes_on_disk(node.data_dir) > 3 << 20
    repo.delete()
    wait_for(lambda: disks.bytes_on_disk(node.data_dir) < 1 << 20, "the space to be freed")


def test_a_file_that_the_leader_has_lost_is_fetched_again_when_a_push_needs_it(new_cluster, work):
    cluster = new_cluster()
    repo = cluster.create()
    work.commit()
    work.git("push", repo.url, "main")
    repo.settle()
    for path in cluster.leader_of(repo).data_dir.glob("sets/*/files/*/*"):
        path.unlink()
    work.commit()
    work.git("push", repo.url, "main")
    repo.fsck()
