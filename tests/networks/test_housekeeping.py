"""What `optimize` does, and what goes on while it does."""

import itertools
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.node.git.command import Git
from tests.harness import disks
from tests.harness.git import ENVIRONMENT, GIT, Work, git
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.networks.steps import files, force_push_away_a_secret, own_objects, push_commit, revive


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_each_step_is_taken_when_it_is_worth_it_and_a_tidy_repository_is_left_alone(
    cluster, tmp_path, object_format
):
    # A repack brings on a checkpoint, which would pack the refs before `optimize` gets to them.
    with cluster.failpoint("flushing"):
        repo = cluster.create(object_format=object_format)
        work = Work.init(tmp_path / "work", object_format)
        assert repo.optimize() == []
        work.history(30)
        work.git("push", repo.url, "main")
        assert repo.optimize() == ["full_repack", "pack_refs"]
    for directory in repo.directories().values():
        assert len(files(directory, "pack")) == len(files(directory, "bitmap")) == 1
        git(directory, "commit-graph", "verify")
        assert (directory / "objects/info/commit-graph").exists()
        assert not list((directory / "refs").iterdir())

    for _ in range(3):
        push_commit(repo, work)
    assert "geometric_repack" in repo.optimize()
    assert {len(files(directory, "pack")) for directory in repo.directories().values()} == {2}
    generation = repo.info()["generation"]
    assert repo.optimize() == []
    assert repo.info()["generation"] == generation
    repo.fsck()


def test_the_report_says_why(cluster, upstream):
    report = cluster.api("POST", f"{upstream.route}/optimize")
    assert report["actions"][0]["reason"] == "there is no bitmap or commit-graph yet"
    assert min(report["bytes_before"], report["bytes_after"]) > 300_000


def test_stale_files_are_cleared_on_whichever_replica_has_them(upstream):
    upstream.optimize()
    directory = next(iter(upstream.directories().values()))
    stale = [directory / name for name in ("config.lock", "objects/pack/tmp_pack_x", "refs/x.lock")]
    for path in stale:
        path.touch()
    assert upstream.optimize() == ["clear_stale_files"]
    assert not any(path.exists() for path in stale)


def test_unreachable_objects_stay_through_a_repack_and_go_when_pruned(upstream, work):
    secret = force_push_away_a_secret(upstream, work)
    assert "full_repack" in upstream.optimize()
    assert upstream.can_fetch(secret)
    upstream.fsck()
    # The base pack comes out with the name that it had.
    assert upstream.optimize(prune=True) == ["prune"]
    assert not upstream.can_fetch(secret)
    assert upstream.optimize(prune=True) == []
    upstream.fsck()


def test_a_member_prunes_its_own_objects_and_never_the_pools(upstream, work):
    pooled = force_push_away_a_secret(upstream, work)
    fork = upstream.fork()
    own = force_push_away_a_secret(fork, work)
    for member in (fork, upstream):
        member.optimize(prune=True)
    assert (fork.can_fetch(own), fork.can_fetch(pooled), own_objects(fork)) == (False, True, 0)
    fork.fsck()


def test_feeding_links_the_members_packs_into_the_pool(upstream, work):
    work.history(20)
    work.git("push", upstream.url, "main")
    fork = upstream.fork()
    fork.optimize()
    commit = push_commit(upstream, work)
    own = {name: disks.pack_inodes(path) for name, path in upstream.directories().items()}
    assert upstream.optimize()[0] == "feed_pool"
    assert all(own[name] < disks.pack_inodes(pool) for name, pool in disks.pool_directories(upstream).items())
    assert own_objects(upstream) == 0
    assert fork.can_fetch(commit)
    for protocol in "02":
        assert commit not in work.git("-c", f"protocol.version={protocol}", "ls-remote", fork.url)


def test_a_fork_drops_what_the_pool_has_gained_since(upstream, work):
    fork = upstream.fork()
    push_commit(upstream, work)
    push_commit(fork, work)
    upstream.optimize()
    assert own_objects(fork) == 6
    assert "drop_duplicates" in fork.optimize()
    assert own_objects(fork) == 3
    assert fork.optimize() == []
    fork.fsck()


def test_a_pool_has_one_bitmap_which_its_members_use_and_they_have_none(upstream, work, tmp_path):
    upstream.optimize()
    fork = upstream.fork()
    work.history(20)
    work.git("push", upstream.url, "main")
    assert "pool full_repack" in upstream.optimize()
    push_commit(fork, work)
    fork.optimize(prune=True)
    for name, pool in disks.pool_directories(fork).items():
        assert (len(files(pool, "pack")), len(files(pool, "bitmap")), git(pool, "for-each-ref")) == (1, 1, "")
        assert not files(fork.directories()[name], "bitmap")
        git(upstream.directories()[name], "rev-list", "--test-bitmap", "main")
    said = work.try_git("clone", "--progress", fork.url, tmp_path / "copy").stderr.decode()
    assert "warning" not in said
    assert "pack-reused" in said


def test_live_objects_in_a_pool_are_not_deltas_of_dead_ones(cluster, work):
    repo, text = cluster.create(visibility="public"), os.urandom(20_000).hex()
    work.commit(data=text)
    live = work.git("rev-parse", "HEAD:file")
    work.commit(data=text + "which makes this version the larger, and so git's choice for a base")
    work.git("push", repo.url, "main")
    work.git("push", "--force", repo.url, "main~1:main")
    assert "pool full_repack" in repo.fork().optimize()
    pool = next(iter(disks.pool_directories(repo).values()))
    assert git(pool, "cat-file", "--batch-check=%(deltabase)", stdin=live) == ZERO
    assert repo.can_fetch(work.git("rev-parse", "HEAD"))


def test_a_prune_keeps_what_a_push_revives_before_it_commits(cluster, upstream, work):
    secret, other = force_push_away_a_secret(upstream, work), force_push_away_a_secret(upstream, work)
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("rewritten") as failpoint:
        pruning = thread.submit(upstream.optimize, prune=True)
        failpoint.wait_reached()
        assert revive(upstream, work, secret) == ["unpack ok", "ok refs/heads/revived"]
    assert "prune" in pruning.result()
    assert (upstream.can_fetch(secret), upstream.can_fetch(other)) == (True, False)
    upstream.fsck()


@pytest.mark.parametrize("push", ["child", "ref alone", "whole"])
def test_a_push_that_was_checked_before_a_prune_is_checked_again(cluster, upstream, work, push):
    secret = force_push_away_a_secret(upstream, work)
    create = [(ZERO, secret, "refs/heads/revived")]
    send = {
        "child": lambda: revive(upstream, work, secret),
        "ref alone": lambda: raw_push(upstream, create, pack_of(work)),
        "whole": lambda: raw_push(upstream, create, pack_of(work, secret, "^main")),
    }[push]
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("push-checked") as failpoint:
        pushing = thread.submit(send)
        failpoint.wait_reached()
        assert "prune" in upstream.optimize(prune=True)
    report = pushing.result()
    assert (
        ("refs/heads/revived" in upstream.refs())
        == (report[1] == "ok refs/heads/revived")
        == (push == "whole")
    )
    assert push == "whole" or "is neither in" in " ".join(report)
    upstream.fsck()


def test_pushes_do_not_outdate_a_merge(cluster, upstream, work):
    work.history(20)
    work.git("push", upstream.url, "main")
    upstream.optimize()
    for _ in range(2):
        push_commit(upstream, work)
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("merged") as failpoint:
        merging = thread.submit(upstream.optimize)
        failpoint.wait_reached()
        push_commit(upstream, work)
    assert "geometric_repack" in merging.result()
    assert {len(files(directory, "pack")) for directory in upstream.directories().values()} == {3}
    upstream.fsck()


def test_a_clone_in_flight_outlives_the_packs_that_it_started_with(cluster, upstream, work, tmp_path):
    push_commit(upstream, work)
    command = [GIT, "clone", "--quiet", upstream.url, tmp_path / "copy"]
    with cluster.failpoint("view-opened") as failpoint:
        clone = subprocess.Popen(command, env=ENVIRONMENT)
        failpoint.wait_reached()
        upstream.optimize(prune=True)
        upstream.fork().optimize()
        upstream.settle()
    assert clone.wait(60) == 0


def test_housekeeping_runs_by_itself(new_cluster, work):
    # One node is to do all of it, so a slow moment must not cost that one the lead.
    settings = {"housekeeping_delay": "1s", "prune_after": "4s", "election_timeout": "1m"}
    cluster = new_cluster(node_settings=settings)
    repo = cluster.create()
    work.history(30)
    work.git("push", repo.url, "main")
    directory = next(iter(repo.directories().values()))
    wait_for(lambda: files(directory, "bitmap"), "a bitmap")
    earliest_prune = time.monotonic() + 4

    def is_pruned():
        if repo.can_fetch(secret):
            return False
        assert time.monotonic() > earliest_prune, "it was pruned within the grace period"
        return True

    # This takes the refs back to just where the repack saw them.
    secret = force_push_away_a_secret(repo, work)
    untouched_fork = repo.fork()
    wait_for(lambda: files(directory, "mtimes") or is_pruned(), "the unreachable objects to be set apart")
    wait_for(is_pruned, "the grace period to end")
    wait_for(lambda: not untouched_fork.can_fetch(secret), "the grace period to end for the fork too")
    repo.fsck()
    assert sum("action=full_repack" in node.log_text() for node in cluster.nodes) == 1


@pytest.mark.parametrize("networked", [False, True])
def test_packs_do_not_pile_up_under_steady_pushes(cluster, upstream, work, networked):
    pushes = int(os.environ.get("MILLPOND_STEADY_PUSHES", 80))
    if networked:
        upstream.fork()
    first = work.git("rev-parse", "HEAD")
    work.history(pushes)
    commits = [first, *work.git("rev-list", "--reverse", f"{first}..").split()]
    for old, new in itertools.pairwise(commits):
        assert raw_push(upstream, [(old, new, "refs/heads/main")], pack_of(work, new, f"^{old}"))[
            1
        ].startswith("ok")
    replica = upstream.replicas()[0]
    data = cluster.node(replica["storage"]).data_dir
    places = [replica, replica["pool"]] if networked else [replica]
    assert sum(len(files(data / place["relative_path"], "pack")) for place in places) < 50
    upstream.optimize()
    upstream.fsck()


def test_the_empty_tree_is_not_taken_for_a_duplicate(upstream, work):
    fork, empty = upstream.fork(), work.git("hash-object", "-w", "-t", "tree", "--stdin")
    work.git("push", fork.url, work.git("commit-tree", "-m", "pages", empty) + ":refs/heads/pages")
    assert "drop_duplicates" not in fork.optimize()


def test_a_pools_bitmap_covers_its_history_when_every_member_is_ahead_of_it(upstream, work):
    pooled, fork = work.git("rev-parse", "HEAD"), upstream.fork()
    for member in (upstream, fork):
        push_commit(member, work)
    assert "pool full_repack" in fork.optimize()
    git(next(iter(fork.directories().values())), "rev-list", "--test-bitmap", pooled)


def test_only_so_many_repositories_are_repacked_at_once(cluster, work):
    work.commit()
    repos = [cluster.create() for _ in range(3)]
    for repo in repos:
        work.git("push", repo.url, "main")
    with ThreadPoolExecutor(3) as threads, cluster.failpoint("rewritten") as failpoint:
        results = threads.map(lambda repo: repo.optimize(), repos)
        scratch = cluster.node(failpoint.wait_reached()).data_dir / "scratch"
        wait_for(lambda: len(list(scratch.glob("work-*/objects/pack/*.bitmap"))) >= 2, "two repacks")
        assert len(list(scratch.glob("work-*"))) == 2
    assert all("full_repack" in actions for actions in results)


async def test_housekeeping_runs_git_at_low_priority(tmp_path):
    niceness = ("-c", "alias.niceness=!cat; nice", "niceness")
    assert int(await Git(GIT).niced().run(tmp_path, *niceness)) >= 10
    assert int(await Git(GIT).run(tmp_path, *niceness)) == os.nice(0)
