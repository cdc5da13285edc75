"""Forks, and the pools behind them."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.cluster.errors import ReplicaBehind
from tests.harness import disks
from tests.harness.git import Work, git
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to
from tests.networks.steps import force_push_away_a_secret
from tests.node.steps import first_answer


@pytest.mark.smoke
def test_the_first_fork_makes_a_pool_on_the_same_storages_and_copies_nothing(cluster, upstream):
    packs = {name: disks.pack_inodes(path) for name, path in upstream.directories().items()}
    fork = upstream.fork()
    network = fork.info()["network"]
    assert (network["role"], upstream.info()["network"]) == ("read-only", network | {"role": "read-write"})

    query = "SELECT array_agg(storage ORDER BY storage) FROM repository_assignments WHERE repository_id = $1"
    assert [cluster.sql(query, n)[0][0] for n in (upstream.id, fork.id, network["id"])] == [sorted(packs)] * 3
    for name, pool in disks.pool_directories(fork).items():
        assert disks.pack_inodes(pool) == packs[name]
        assert git(pool, "config", "extensions.preciousObjects") == "true"
        assert git(pool, "for-each-ref") == ""
    for member in (upstream, fork):
        assert not any(map(disks.pack_inodes, member.directories().values()))
        member.fsck()


@pytest.mark.smoke
def test_a_fork_takes_branches_tags_and_the_default_branch_and_works_at_once(upstream, work, tmp_path):
    work.git("push", upstream.url, "main:refs/heads/next", "main:refs/merge-requests/1/head")
    upstream.update(default_branch="next")
    fork = upstream.fork()
    clone = fork.clone(tmp_path / "copy")
    assert clone.git("branch", "--show-current") == "next"
    assert fork.refs() == {name: oid for name, oid in upstream.refs().items() if "merge-requests" not in name}


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_what_a_fork_is_sent_stays_in_that_fork(cluster, tmp_path, object_format):
    upstream = cluster.create(visibility="public", object_format=object_format)
    work = Work.init(tmp_path / "work", object_format)
    work.commit()
    work.git("push", upstream.url, "main")
    fork, sibling = upstream.fork(), upstream.fork()
    commit = work.commit()
    work.git("push", fork.url, "main")
    grandchild = fork.fork()
    assert grandchild.info()["network"] == fork.info()["network"]
    assert [repo.can_fetch(commit) for repo in (fork, grandchild, upstream, sibling)] == [
        True,
        True,
        False,
        False,
    ]
    grandchild.fsck()


def test_racing_first_forks_make_one_pool(cluster, upstream):
    pools = "SELECT count(*) FROM repositories WHERE path IS NULL"
    before = cluster.sql(pools)[0][0]
    with ThreadPoolExecutor(6) as threads:
        forks = list(threads.map(upstream.fork, [cluster.unused_path() for _ in range(6)]))
    assert {fork.info()["network"]["id"] for fork in forks} == {upstream.info()["network"]["id"]}
    assert cluster.sql(pools)[0][0] == before + 1


def test_a_fork_of_a_private_repository_is_self_contained(upstream, work, tmp_path):
    upstream.update(visibility="private")
    fork = upstream.fork()
    assert (fork.info()["visibility"], fork.info()["network"], upstream.info()["network"]) == (
        "private",
        None,
        None,
    )
    upstream.delete()
    assert fork.clone(tmp_path / "copy").git("rev-parse", "HEAD") == work.git("rev-parse", "HEAD")
    fork.fsck()


def test_a_public_fork_of_a_private_repository_gets_only_what_its_refs_reach(upstream, work):
    upstream.update(visibility="private")
    secret, hidden = force_push_away_a_secret(upstream, work), work.commit()
    work.git("push", upstream.url, "main:refs/internal/hidden")
    fork = upstream.fork(visibility="public")
    assert not fork.can_fetch(secret)
    assert not fork.can_fetch(hidden)
    fork.fsck()


def test_turning_public_drops_what_no_ref_reaches(upstream, work):
    upstream.update(visibility="private")
    secret, refs = force_push_away_a_secret(upstream, work), upstream.refs()
    upstream.update(visibility="public")
    assert upstream.refs() == refs
    assert not upstream.can_fetch(secret)
    assert not upstream.fork().can_fetch(secret)
    upstream.fsck()


@pytest.mark.parametrize("dropped", [False, True])
def test_a_push_during_the_rewrite_is_kept_and_what_it_drops_is_not(cluster, upstream, work, dropped):
    upstream.update(visibility="private")
    earlier = work.commit()
    work.git("push", upstream.url, "main")
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("rewritten") as failpoint:
        publishing = thread.submit(upstream.update, visibility="public")
        failpoint.wait_reached()
        if dropped:
            work.git("reset", "--hard", "HEAD~1")
        later = work.commit()
        work.git("push", "--force", upstream.url, "main")
    assert publishing.result()["visibility"] == "public"
    assert (upstream.can_fetch(later), upstream.can_fetch(earlier)) == (True, not dropped)
    upstream.fsck()


def test_the_pool_outlives_its_upstream_and_goes_with_its_last_member(cluster, upstream):
    fork = upstream.fork()
    pool_id, pools = fork.info()["network"]["id"], disks.pool_directories(fork)
    upstream.delete()
    fork.fsck()
    fork.delete()
    wait_for(lambda: not any(pool.exists() for pool in pools.values()), "the pool's directories to go")
    assert cluster.sql("SELECT FROM repositories WHERE repository_id = $1", pool_id) == []


def test_a_member_waits_for_its_pool_while_other_repositories_go_on(cluster, upstream, work):
    other = cluster.create()
    slow = next(node for node in cluster.nodes if node is not cluster.leader_of(upstream))
    # Ids come from one sequence, so the pool's is one of the next two.
    with (
        cluster.failpoint(f"apply-{other.id + 1}", slow) as one,
        cluster.failpoint(f"apply-{other.id + 2}", slow) as two,
    ):
        fork = upstream.fork()
        {other.id + 1: one, other.id + 2: two}[fork.id].open()
        commit = work.commit()
        work.git("push", fork.url, "main")
        work.git("push", other.url, "main")
        assert first_answer(cluster, slow, route_to(other)) == {"refs/heads/main": commit}
        with pytest.raises(ReplicaBehind):
            Direct(cluster, slow).refs(route_to(fork))
        assert not [path for path in disks.replica_directories(slow) if path.name.startswith(f"{fork.id}-")]
    fork.fsck()
