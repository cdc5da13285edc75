"""Joining, changing roles and leaving."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.networks.steps import force_push_away_a_secret, own_objects, push_commit


@pytest.fixture
def copy(cluster, upstream, work):
    """The same history and one commit more, pushed separately."""
    repo = cluster.create(visibility="public")
    push_commit(repo, work)
    return repo


def roles(repo):
    return {member["path"]: member["role"] for member in repo.network()["items"]}


def refusal(cluster, method, repo, body=None):
    status, answer = cluster.request(method, f"{repo.route}/network", body)
    return status, answer["error"]["message"]


def test_a_joiner_gives_up_its_duplicates_and_joining_twice_is_joining_once(upstream, copy):
    fork = upstream.fork()
    joined = copy.join(fork)
    assert joined["network"] == fork.info()["network"]
    assert own_objects(copy) == 3
    assert copy.join(upstream) == joined
    assert roles(copy) == {upstream.path: "read-write", fork.path: "read-only", copy.path: "read-only"}
    copy.fsck()


def test_joining_a_public_repository_that_has_no_network_starts_one(upstream, copy):
    copy.join(upstream)
    assert roles(upstream) == {upstream.path: "read-write", copy.path: "read-only"}
    assert own_objects(copy) == 3


def test_joins_that_make_no_sense_are_refused_with_the_reason(cluster, upstream, copy):
    assert refusal(cluster, "GET", upstream) == (404, f"{upstream.path} is in no network")
    assert refusal(cluster, "PUT", copy, {"role": "read-write"})[0] == 400
    assert refusal(cluster, "PUT", copy, {"member": "no/such"})[0] == 404
    for joiner, member, reason in [
        (cluster.create(object_format="sha256"), upstream, "uses sha256"),
        (upstream, cluster.create(), "only another, public repository"),
        (copy.fork(), upstream, "must leave that one first"),
    ]:
        status, message = refusal(cluster, "PUT", joiner, {"member": member.id})
        assert (status, reason in message) == (409, True)
    assert upstream.info()["network"] is None


def test_no_route_reaches_a_pool(cluster, upstream):
    pool = upstream.fork().info()["network"]["id"]
    for method, tail in [("GET", ""), ("DELETE", ""), ("POST", "/optimize"), ("DELETE", "/network")]:
        assert cluster.request(method, f"/repositories/{pool}{tail}")[0] == 404
    assert refusal(cluster, "PUT", cluster.create(), {"member": pool})[0] == 404


def test_a_network_may_have_several_feeders_or_none(upstream, work):
    fork, sibling = upstream.fork(), upstream.fork()
    fork.set_role("read-write")
    from_fork = push_commit(fork, work)
    fork.optimize()
    assert sibling.can_fetch(from_fork)

    for member in (upstream, fork):
        member.set_role("read-only")
    later = push_commit(upstream, work)
    upstream.optimize()
    assert set(roles(fork).values()) == {"read-only"}
    assert not sibling.can_fetch(later)


def test_a_private_member_never_feeds(upstream, work):
    fork = upstream.fork()
    upstream.update(visibility="private")
    secret = push_commit(upstream, work)
    assert "feed_pool" not in upstream.optimize()
    assert not fork.can_fetch(secret)


@pytest.mark.parametrize("order", [("role", "public"), ("public", "role")])
def test_what_a_private_member_dropped_never_reaches_the_pool(upstream, work, order):
    private = upstream.fork(visibility="private")
    kept, secret = push_commit(private, work), force_push_away_a_secret(private, work)
    for step in order:
        private.set_role("read-write") if step == "role" else private.update(visibility="public")
        private.optimize()
    assert (upstream.can_fetch(kept), upstream.can_fetch(secret), private.can_fetch(secret)) == (
        True,
        False,
        False,
    )


def test_a_public_fork_of_a_private_member_joins_without_its_secrets(upstream, work):
    private = upstream.fork(visibility="private")
    kept, secret = push_commit(private, work), force_push_away_a_secret(private, work)
    public = private.fork(visibility="public")
    assert public.info()["network"] == private.info()["network"]
    assert (public.can_fetch(kept), public.can_fetch(secret), own_objects(public)) == (True, False, 3)


def test_a_leaver_takes_what_it_needs_and_nothing_else_of_the_pool(upstream, work):
    fork = upstream.fork()
    foreign = push_commit(upstream, work)
    upstream.optimize()
    work.git("reset", "--hard", "HEAD~1")
    unreachable, refs = force_push_away_a_secret(fork, work), fork.refs()

    assert fork.leave()["network"] is None
    assert fork.leave()["network"] is None
    assert (fork.refs(), fork.can_fetch(unreachable), fork.can_fetch(foreign)) == (refs, True, False)
    assert not any((path / "objects/info/alternates").exists() for path in fork.directories().values())
    assert roles(upstream) == {upstream.path: "read-write"}
    fork.fsck()


def test_the_pool_goes_when_its_last_member_leaves(cluster, upstream):
    upstream.fork().delete()
    pool_id, pools = upstream.info()["network"]["id"], disks.pool_directories(upstream)
    upstream.leave()
    wait_for(lambda: not any(pool.exists() for pool in pools.values()), "the pool's directories to go")
    assert cluster.sql("SELECT FROM repository_assignments WHERE repository_id = $1", pool_id) == []
    upstream.fsck()


def test_a_push_that_leans_on_the_pool_during_a_leave_is_kept_whole(cluster, upstream, work):
    fork = upstream.fork()
    pooled = push_commit(upstream, work)
    upstream.optimize()
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("rewritten") as failpoint:
        leaving = thread.submit(fork.leave)
        failpoint.wait_reached()
        assert raw_push(fork, [(ZERO, pooled, "refs/heads/new")], pack_of(work))[1] == "ok refs/heads/new"
    assert leaving.result()["network"] is None
    fork.fsck()


def test_a_member_whose_copy_fails_its_check_stays_unharmed(cluster, upstream):
    fork = upstream.fork()
    before = fork.info()
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("leave-copied") as failpoint:
        leaving = thread.submit(refusal, cluster, "DELETE", fork)
        (copied,) = cluster.node(failpoint.wait_reached()).data_dir.glob("scratch/*/new/*.pack")
        os.truncate(copied, 100)
    status, message = leaving.result()
    assert (status, "stays in its network" in message) == (409, True)
    assert fork.info() == before
    fork.fsck()


def test_the_listing_counts_what_is_stored_and_what_is_saved(cluster, upstream, work):
    forks = [upstream.fork() for _ in range(3)]
    push_commit(forks[0], work)
    network = upstream.network()
    (pool, *_), (own, *_) = disks.pool_directories(upstream).values(), forks[0].directories().values()
    pooled, added = (sum(p.stat().st_size for p in (d / "objects/pack").iterdir()) for d in (pool, own))
    assert (network["bytes_stored"], network["bytes_saved"]) == (pooled + added, 3 * pooled)

    first = cluster.api("GET", f"{upstream.route}/network?limit=3")
    rest = cluster.api("GET", f"{upstream.route}/network?limit=3&cursor={first['next']}")
    assert (first["items"] + rest["items"], rest["next"]) == (network["items"], None)


def test_a_read_write_joiner_feeds_only_what_the_pool_lacks(upstream, copy):
    upstream.fork()
    before = upstream.network()["bytes_stored"]
    copy.join(upstream, "read-write")
    assert own_objects(copy) == 0
    assert before < upstream.network()["bytes_stored"] < before + 10_000


def test_forks_take_next_to_no_disk(cluster, upstream, work):
    work.commit(data=os.urandom(8 << 20))
    work.git("push", upstream.url, "main")
    upstream.settle()
    folder = cluster.nodes[0].data_dir
    before = disks.bytes_on_disk(folder)
    for _ in range(10):
        upstream.fork().settle()
    assert disks.bytes_on_disk(folder) - before < 0.1 * (8 << 20)
