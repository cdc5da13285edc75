"""A lost majority, and a lost database."""

import shutil

from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.moves.steps import elsewhere, names
from tests.networks.steps import push_commit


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

    with cluster.gate("salvaged") as gate:
        job = cluster.begin("/dataloss/1/accept", {"storage": "node-1", "confirm": True})
        gate.wait_reached()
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
    with cluster.gate("move-handed-off") as gate:
        private.begin_move(*target)
        gate.wait_reached()
        cluster.router.kill()

    cluster.database_url = database_url
    cluster.router.configure(database_url=database_url)
    cluster.router.start()
    cluster.wait_until_ready()
    status, answer = cluster.request("POST", "/repositories", {"path": "too/early"})
    assert (status, "recover-catalog" in answer["error"]["message"]) == (503, True)

    recovered = cluster.api("POST", "/recover-catalog")
    assert (recovered["repositories"], recovered["networks"], recovered["warnings"]) == (3, 1, [])
    before[private.id]["storages"] = names(target)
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
