"""What a fork inherits from its parent's own packs stays stored once."""

import os
import time
from concurrent import futures

import pytest

from millpond.node.housekeeping.layers import MANY_LAYERS
from millpond.tools.backup import restore_backup, take_backup
from tests.backup.steps import found
from tests.harness import disks
from tests.harness.git import Work, git
from tests.harness.waiting import wait_for
from tests.moves.steps import names
from tests.networks.steps import files, force_push_away_a_secret, held_at, push_commit, revive

SIZE = 600_000


def seeded(cluster, work, **fields):
    repo = cluster.create(**fields)
    work.history(30)
    work.commit("large", os.urandom(SIZE))
    work.git("push", repo.url, "main")
    return repo


@pytest.fixture
def parent(cluster, work):
    return seeded(cluster, work)


def push_own(repo, work):
    """A commit on a branch that no other repository has."""
    commit = work.git("commit-tree", "-p", "HEAD", "-m", repo.path, "HEAD^{tree}")
    work.git("push", repo.url, f"{commit}:refs/heads/own")
    return commit


def assert_stored_once(*repos):
    assert SIZE < disks.pack_bytes(*repos) < 1.2 * SIZE


def assert_bitmap_works(repo):
    directory = next(iter(repo.directories().values()))
    assert len(files(directory, "bitmap")) == 1
    git(directory, "rev-list", "--use-bitmap-index", "--objects", "--all")
    git(directory, "commit-graph", "verify")
    assert (directory / "objects/info/commit-graph").exists()


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_forks_made_at_different_times_share_through_a_prune_and_read_nothing_later(
    cluster, tmp_path, object_format
):
    work = Work.init(tmp_path / "work", object_format)
    parent = seeded(cluster, work, object_format=object_format)
    forks, inherited, own = [], [], []
    for _ in range(3):
        inherited.append(push_commit(parent, work))
        forks.append(parent.fork())
        own.append(push_own(forks[-1], work))
    forks.append(forks[0].fork())
    for repo in (parent, *forks):
        repo.optimize(prune=True)
    assert [repo.optimize(prune=True) for repo in (parent, forks[1])] == [[], []]
    assert_stored_once(parent, *forks)
    assert [forks[1].can_fetch(each) for each in (*inherited, *own)] == [
        True,
        True,
        False,
        False,
        True,
        False,
    ]
    assert not parent.can_fetch(own[0])
    assert forks[2].info()["network"] is None
    assert_bitmap_works(forks[2])
    forks[2].fsck()


def test_a_prune_takes_an_inherited_object_from_one_fork_and_leaves_the_rest_shared(cluster, parent, work):
    work.git("push", parent.url, f"{work.commit('draft')}:refs/heads/draft")
    draft = work.git("rev-parse", "HEAD")
    parent.optimize()
    fork, sibling = parent.fork(), parent.fork()
    work.git("push", fork.url, ":refs/heads/draft")
    fork.settle()
    # The prune splits the layer, and must wait for the new commit-graph to reach the leader's disk.
    with (
        cluster.failpoint(f"apply-{parent.id}"),
        cluster.failpoint(f"apply-{sibling.id}"),
        held_at(cluster, f"apply-{fork.id}", lambda: fork.optimize(prune=True)) as pruning,
    ):
        assert not futures.wait([pruning], timeout=1).done
    assert "prune" in pruning.result()
    assert [repo.can_fetch(draft) for repo in (parent, fork, sibling)] == [True, False, True]
    assert_stored_once(parent, fork, sibling)
    for repo in (fork, sibling):
        assert_bitmap_works(repo)
        repo.fsck()


def test_a_fork_that_keeps_little_copies_that_and_leaves_the_layer_whole(parent, work):
    parent.optimize()
    fork, (layer,) = parent.fork(), disks.pack_inodes(parent.directories()["node-1"])
    work.git("push", "--force", fork.url, "main~20:main")
    fork.optimize(prune=True)
    assert disks.pack_inodes(parent.directories()["node-1"]) == {layer}
    assert disks.pack_bytes(fork) < SIZE / 10
    fork.fsck()


@pytest.mark.parametrize("visibility", ["public", "private"])
def test_forks_of_a_member_share_its_own_packs(upstream, work, visibility):
    member = upstream.fork(visibility=visibility)
    work.commit("large", os.urandom(SIZE))
    work.git("push", member.url, "main")
    forks = [member.fork(), member.fork()]
    for repo in (member, *forks):
        push_own(repo, work)
        repo.optimize(prune=True)
    assert disks.pack_bytes(member, *forks) - disks.pack_bytes(upstream) < 1.2 * SIZE

    work.git("push", upstream.url, "main")
    upstream.optimize()
    assert "drop_duplicates" in forks[0].optimize()
    assert disks.pack_bytes(member, *forks) - disks.pack_bytes(upstream) < SIZE / 10
    member.fsck()


def test_layers_that_a_merge_would_only_store_twice_stay_as_they_are(parent, work):
    parent.optimize()
    forks = []
    for number in range(MANY_LAYERS + 2):
        forks.append(parent.fork())
        work.commit(f"image-{number}", os.urandom(20_000))
        work.git("push", parent.url, "main")
    assert "merge_layers" not in parent.optimize()
    assert len(files(parent.directories()["node-1"], "pack")) > MANY_LAYERS


def test_layers_do_not_pile_up_while_forks_keep_coming(parent, work):
    parent.optimize()
    forks = []
    for _ in range(MANY_LAYERS + 2):
        forks.append((parent.fork(), push_commit(parent, work)))
    assert "merge_layers" in parent.optimize()
    assert len(files(parent.directories()["node-1"], "pack")) < MANY_LAYERS
    for fork, later in (forks[3], forks[20], forks[-1]):
        assert (fork.can_fetch(work.git("rev-parse", f"{later}~")), fork.can_fetch(later)) == (True, False)
        fork.fsck()
    assert_stored_once(parent, *(fork for fork, _ in forks))


@pytest.mark.parametrize(("point", "prune"), [("rewritten", False), ("rewritten", True), ("merged", False)])
def test_a_fork_made_during_a_repack_of_its_parent_shares_the_result(cluster, parent, work, point, prune):
    if point == "merged":
        parent.fork()
    with held_at(cluster, point, lambda: parent.optimize(prune=prune)) as optimizing:
        fork = parent.fork()
    optimizing.result()
    assert_stored_once(parent, fork)
    assert_bitmap_works(fork)


def test_a_prune_keeps_what_a_push_revives_from_a_layer(cluster, parent, work):
    secret, other = force_push_away_a_secret(parent, work), force_push_away_a_secret(parent, work)
    fork = parent.fork()
    with held_at(cluster, "rewritten", lambda: fork.optimize(prune=True)) as pruning:
        assert revive(fork, work, secret) == ["unpack ok", "ok refs/heads/revived"]
    assert "prune" in pruning.result()
    assert (fork.can_fetch(secret), fork.can_fetch(other), parent.can_fetch(other)) == (True, False, True)
    fork.fsck()


def test_a_fork_that_turned_public_comes_to_share_again_and_gains_no_secret(parent, work):
    secret = force_push_away_a_secret(parent, work)
    parent.optimize()
    fork = parent.fork()
    work.git("push", fork.url, f"{work.commit()}:refs/heads/main")
    fork.update(visibility="public")
    assert disks.pack_bytes(parent, fork) > 2 * SIZE
    assert "share_layers" in fork.optimize()
    assert_stored_once(parent, fork)
    assert (fork.can_fetch(secret), parent.can_fetch(work.git("rev-parse", "HEAD"))) == (False, False)
    assert fork.optimize() == []
    fork.fsck()


def test_forks_of_a_partial_repository_share_its_imported_packs(cluster, origin, tmp_path):
    for number in range(4):
        origin.work.commit(f"file-{number}", os.urandom(SIZE // 4))
    parent = cluster.import_from(origin, filter="blob:none")
    for number in range(4):
        assert parent.can_fetch(origin.work.git("rev-parse", f"HEAD:file-{number}"))
    forks = [parent.fork(), parent.fork()]
    assert "merge_layers" in forks[0].optimize(prune=True)
    assert parent.optimize() == []
    assert_stored_once(parent, *forks)
    forks[1].clone(tmp_path / "copy")
    forks[1].fsck()


def test_the_first_fork_of_a_new_cluster_has_its_family_at_once(new_cluster, work):
    own = new_cluster(1)
    with own.failpoint("supervising") as failpoint:
        failpoint.wait_reached()
        tip, parent = work.commit(), own.create()
        work.git("push", parent.url, "main")
        fork = parent.fork()
        assert own.client.browser(parent.id).compare("main", "main", head_repository=fork.id).head == tip


def test_a_family_stays_shared_through_a_move_a_drain_and_a_restore(new_cluster, cluster, work, tmp_path):
    own = new_cluster(4)
    parent = seeded(own, work)
    forks = []
    for _ in range(3):
        forks.append(parent.fork())
        push_own(forks[-1], work)
        push_commit(parent, work)
    family, home = [parent, *forks], parent.nodes()
    (spare,) = set(own.nodes) - set(home)
    wait_for(
        lambda: any((each.bytes_saved or 0) > 3 * SIZE for each in own.client.list_storages()), "savings"
    )

    forks[0].move(spare)
    assert [repo.nodes() for repo in family] == [home, [spare], home, home]
    push_commit(forks[0], work)
    for repo in (forks[0], parent):
        repo.optimize(prune=True)
    forks[0].move(*home)
    assert disks.pack_bytes(*family) > 2 * SIZE
    assert "share_layers" in forks[0].optimize()
    assert_stored_once(*family)

    own.add_node()
    drained = own.api("POST", f"/storages/{home[0].name}/drain")
    assert drained["moves"] == 4 and SIZE < drained["bytes"] < 1.5 * SIZE
    assert len({tuple(names(repo.nodes())) for repo in family}) == 1
    for repo in family:
        repo.optimize(prune=True)
    assert_stored_once(*family)

    for repo in family:
        repo.update(path=cluster.unused_path() + "-restored")
    take_backup(own.client, tmp_path / "backup")
    assert not restore_backup(cluster.client, tmp_path / "backup").failed
    copies = [found(cluster, repo.path) for repo in family]
    for copy in copies:
        work.git("push", copy.url, "main:refs/heads/later")
        copy.optimize(prune=True)
    assert_stored_once(*copies)
    assert copies[0].purge("0" * 40, dry_run=True)["repositories"] == 4
    copies[1].fsck()


def test_housekeeping_by_itself_drops_unreachable_layers_and_pool_objects_after_the_grace_period(
    new_cluster, work
):
    settings = {"housekeeping_delay": "0.3s", "prune_after": "4s", "prune_pools": True}
    cluster = new_cluster(1, node_settings=settings)
    parent, upstream = seeded(cluster, work), cluster.create(visibility="public")
    work.git("push", upstream.url, "main")
    pooled = force_push_away_a_secret(upstream, work)
    member = upstream.fork()
    kept = push_commit(parent, work)
    fork = parent.fork()
    earliest = time.monotonic() + 3
    work.git("push", "--force", fork.url, "main~:main")
    for repo, commit in ((fork, kept), (member, pooled)):
        wait_for(lambda repo=repo, commit=commit: not repo.can_fetch(commit), "the grace period to end")
        assert time.monotonic() > earliest, "it was pruned within the grace period"
        repo.fsck()
    assert parent.can_fetch(kept)
    assert_stored_once(parent, fork)
