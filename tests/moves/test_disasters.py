"""A lost majority, and a lost database."""

import os
import shutil

from tests.accidents.steps import wait_for_level
from tests.harness import disks
from tests.harness.git import try_git
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to
from tests.moves.steps import elsewhere, names
from tests.networks.steps import force_push_away_a_secret, push_commit


def test_a_set_is_revived_from_a_survivor_and_the_old_one_is_fenced_off(new_cluster, seeded, work):
    cluster = new_cluster()
    upstream = seeded(cluster)
    fork, survivor, others = upstream.fork(), cluster.nodes[0], cluster.nodes[1:]
    kept = push_commit(fork, work)
    fork.settle()
    assert cluster.api("GET", "/dataloss")["items"] == []
    assert cluster.request("POST", "/dataloss/1/accept", {"storage": "node-1", "confirm": True})[0] == 409

    survivor.stop()
    push_commit(fork, work)
    missed = cluster.create()
    upstream.update(path="renamed/meanwhile", visibility="private")
    for node in others:
        node.kill()
    survivor.start()

    def report():
        (item,) = cluster.api("GET", "/dataloss")["items"]
        return {
            each["path"]: [copy["generation"] for copy in each["copies"]] for each in item["repositories"]
        }

    wait_for(lambda: report() == {upstream.path: [3], fork.path: [2], missed.path: [None]}, "the report")
    for body in ({"storage": "node-1"}, {"storage": "node-2", "confirm": True}):
        assert cluster.request("POST", "/dataloss/1/accept", body)[0] == 400

    with cluster.failpoint("salvaged") as failpoint:
        job = cluster.begin("/dataloss/1/accept", {"storage": "node-1", "confirm": True})
        failpoint.wait_reached()
        for daemon in (cluster.router, survivor):
            daemon.kill()
    survivor.start()
    cluster.router.start()
    assert cluster.finish(job)["result"] == {"storages": ["node-1"], "repositories": 2, "lost": [missed.path]}
    assert fork.refs() == {"refs/heads/main": kept}
    assert (upstream.info()["visibility"], bool(upstream.refs())) == ("private", True)

    for node in others:
        node.start()
    wait_for(lambda: fork.info()["storages"] == names(cluster.nodes), "full strength")
    assert fork.refs() == {"refs/heads/main": kept}
    assert all((node.data_dir / "fenced/1/log").exists() for node in cluster.nodes)
    push_commit(fork, work)
    fork.fsck()
    cluster.create(missed.path)


def test_a_survivor_keeps_the_last_push_that_it_helped_to_acknowledge(new_cluster, seeded, work):
    cluster = new_cluster(2, router_settings={"replication_factor": 2})
    repo = seeded(cluster)
    leader = cluster.leader_of(repo)
    (follower,) = set(cluster.nodes) - {leader}
    commit = push_commit(repo, work)
    for node in cluster.nodes:
        node.kill()
    follower.start()
    wait_for(
        lambda: cluster.api("GET", "/dataloss")["items"][0]["survivors"] == [follower.name], "the report"
    )
    cluster.api("POST", "/dataloss/1/accept", {"storage": follower.name, "confirm": True})
    assert repo.refs() == {"refs/heads/main": commit}


def test_the_catalog_is_rebuilt_from_the_nodes(new_cluster, seeded, work, database_url):
    cluster = new_cluster(5)
    upstream, private = seeded(cluster), seeded(cluster, visibility="private")
    fork, deleted = upstream.fork("Some/Fork"), cluster.create()
    deleted.delete()
    before = {repo.id: repo.info() for repo in (upstream, private, fork)}
    target = elsewhere(private)
    with cluster.failpoint("move-handed-off") as failpoint:
        private.begin_move(*target)
        failpoint.wait_reached()
        ((target_set,),) = cluster.sql("SELECT target_set FROM moves WHERE repository_id = $1", private.id)
        cluster.router.kill()

    cluster.database_url = database_url
    cluster.router.configure(database_url=database_url)
    cluster.router.start()
    cluster.wait_until_ready()
    status, answer = cluster.request("POST", "/repositories", {"path": "too/early"})
    assert (status, "recover-catalog" in answer["error"]["message"]) == (503, True)

    recovered = cluster.api("POST", "/recover-catalog")
    assert (recovered["repositories"], recovered["networks"], recovered["warnings"]) == (3, 1, [])
    before[private.id] |= {"storages": names(target), "storage_set": target_set}
    wait_for(
        lambda: {r["id"]: r for r in cluster.api("GET", "/repositories")["items"]} == before, "all to be back"
    )
    assert cluster.request("POST", "/repositories", {"path": "some/fork"})[0] == 409
    assert cluster.create().id > deleted.id
    assert cluster.api("POST", "/recover-catalog")["storage_sets"] == 0
    push_commit(private, work)
    disks.wait_until_disks_match_the_catalog(cluster)


def test_a_set_with_no_survivor_can_be_given_up(new_cluster):
    cluster = new_cluster(1)
    repo, (node,) = cluster.create(), cluster.nodes
    node.kill()
    shutil.rmtree(node.data_dir)
    node.start()
    wait_for(lambda: len(cluster.sql("SELECT FROM storages")) == 2, "the new storage to register")
    assert cluster.api("POST", "/dataloss/1/accept", {"storage": node.name, "confirm": True})["lost"] == [
        repo.path
    ]
    cluster.create(repo.path)


def accept(cluster, set_id, survivor):
    def listed():
        return [each for each in cluster.api("GET", "/dataloss")["items"] if each["storage_set"] == set_id]

    wait_for(listed, "the set to be listed")
    return cluster.begin(f"/dataloss/{set_id}/accept", {"storage": survivor.name, "confirm": True})


def test_a_majority_that_returns_during_a_revival_takes_no_push_and_an_ended_job_is_finished(
    new_cluster, seeded, work
):
    cluster = new_cluster()
    repo, (survivor, *others) = seeded(cluster), cluster.nodes
    repo.settle()
    for node in others:
        node.kill()
    with cluster.failpoint("salvage-adopted") as failpoint:
        job = accept(cluster, 1, survivor)
        failpoint.wait_reached()
        for node in others:
            node.start()
        wait_for(
            lambda: any(Direct(cluster, node).status().sets[0].leader for node in others), "the old majority"
        )
        work.commit()
        assert work.try_git("push", repo.url, "main").returncode != 0
        cluster.api("POST", f"/jobs/{job['id']}/cancel")
        cluster.router.kill()
    cluster.router.start()
    wait_for(lambda: cluster.sql("SELECT FROM storage_sets WHERE fenced"), "the revival to be finished")
    push_commit(repo, work)


def test_losing_the_target_of_a_move_never_costs_the_sources_copy(new_cluster, seeded, work):
    cluster = new_cluster(2, router_settings={"replication_factor": 1, "job_concurrency": 2})
    handed_off = seeded(cluster)
    (source,) = handed_off.nodes()
    (target,) = set(cluster.nodes) - {source}
    switched = seeded(cluster)
    switched.move(source)
    last = push_commit(switched, work)
    directory = switched.directories()[source.name]
    with cluster.failpoint("move-switched") as late:
        switched.begin_move(target)
        late.wait_reached()
        set_id = route_to(switched).set_id
        with cluster.failpoint("move-handed-off") as early:
            handed_off.begin_move(target)
            early.wait_reached()
            target.kill()
    shutil.rmtree(target.data_dir)
    target.start()
    wait_for(lambda: len(cluster.sql("SELECT FROM storages")) == 3, "the new storage to register")

    assert cluster.finish(accept(cluster, set_id, target))["result"]["lost"] == [switched.path]
    wait_for(lambda: not cluster.sql("SELECT FROM moves"), "both moves to end", 60)
    assert (handed_off.nodes(), bool(handed_off.refs())) == ([source], True)
    (kept,) = source.data_dir.glob(f"fenced/*/*/{directory.name}")
    assert work.git("ls-remote", kept, "main").startswith(last)
    # A loose ref is not synced, and a checkpoint could have packed it away in the middle of the copy.
    assert f"{last} refs/heads/main" in (kept / "packed-refs").read_text()


def test_recovery_does_not_bring_back_what_was_deleted_after_a_move(new_cluster, seeded, database_url):
    cluster = new_cluster(2, router_settings={"replication_factor": 1})
    upstream = seeded(cluster)
    fork = upstream.fork()
    with cluster.failpoint("move-switched") as failpoint:
        fork.begin_move(*set(cluster.nodes) - set(fork.nodes()))
        failpoint.wait_reached()
        fork.delete()
        cluster.router.kill()
    cluster.database_url = database_url
    cluster.router.configure(database_url=database_url)
    cluster.router.start()
    cluster.wait_until_ready()
    assert cluster.api("POST", "/recover-catalog")["repositories"] == 1
    disks.wait_until_disks_match_the_catalog(cluster)


def test_a_survivor_that_has_a_prune_of_the_pool_and_lacks_an_earlier_push_serves_the_fork(
    new_cluster, seeded, work
):
    cluster = new_cluster()
    upstream = seeded(cluster)
    dead = force_push_away_a_secret(upstream, work)
    fork, data = upstream.fork(), os.urandom(300_000)
    survivor, *others = sorted(cluster.nodes, key=lambda node: node is cluster.leader_of(upstream))
    fork.settle()
    wait_for_level(fork)
    before, pool = fork.refs(), disks.pool_directories(fork)[survivor.name]

    survivor.stop()
    work.commit("never arrives", data)
    work.git("push", fork.url, "main")
    assert "pool prune" in upstream.optimize(prune_pool=True)
    for path in disks.files_with(data[1000:1064], *others):
        path.unlink()
    survivor.start()
    wait_for(lambda: try_git(pool, "cat-file", "-e", dead).returncode == 1, "the prune to reach the survivor")
    for node in others:
        node.kill()

    cluster.finish(accept(cluster, 1, survivor))
    assert fork.refs() == before
    work.git("push", fork.url, "main")
    assert fork.can_fetch(work.git("rev-parse", "HEAD")) and not fork.can_fetch(dead)
