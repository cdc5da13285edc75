"""A node starts without its disk, and later with it."""

import pytest

from tests.accidents.steps import stopped, unmount
from tests.harness.waiting import wait_for
from tests.networks.steps import push_commit


def wait_until_registered(cluster, *nodes):
    query = "SELECT storage_id FROM storages WHERE replaced_at IS NULL"
    ids = {node.storage_id for node in nodes}
    wait_for(lambda: ids <= {id for (id,) in cluster.sql(query)}, f"{nodes} to be registered")


def wait_until_healthy(cluster):
    wait_for(lambda: cluster.client.status().state == "healthy", "a healthy cluster", 60)


@pytest.mark.parametrize("unmounted", [1, 2, 3])
def test_intact_disks_return(new_cluster, work, unmounted):
    cluster = new_cluster()
    repo, nodes = cluster.create(), cluster.nodes[:unmounted]
    fork = repo.fork()
    commit = push_commit(repo, work)
    with stopped(*nodes):
        mounts = [unmount(node) for node in nodes]
    wait_until_registered(cluster, *nodes)
    assert cluster.client.status().state != "healthy" or unmounted == 1
    if unmounted == 3:
        status, answer = cluster.request("GET", f"{repo.route}/replicas")
        assert status == 503
        assert (
            "node-1, node-2 and node-3 have started on another data directory" in answer["error"]["message"]
        )

    with stopped(*nodes):
        for mount in mounts:
            mount()
    wait_until_registered(cluster, *nodes)
    wait_until_healthy(cluster)
    assert repo.refs() == {"refs/heads/main": commit}
    push_commit(fork, work)
    for each in (repo, fork):
        assert len(each.settle()) == 3
        each.fsck()


def test_what_was_made_without_the_disk_returns_with_the_other_directory(new_cluster, work):
    cluster = new_cluster(1)
    (node,), before = cluster.nodes, cluster.create()
    with stopped(node):
        mount = unmount(node)
    wait_until_registered(cluster, node)
    meanwhile = cluster.create()
    commit = push_commit(meanwhile, work)

    with stopped(node):
        other = node.data_dir.rename(node.data_dir.with_suffix(".other"))
        node.data_dir.mkdir()
        mount()
    wait_until_registered(cluster, node)
    push_commit(before, work)
    assert cluster.client.status().state == "unavailable"

    with stopped(node):
        node.configure(data_dir=other)
    wait_for(lambda: cluster.request("GET", f"{meanwhile.route}/refs")[0] == 200, "the other directory")
    assert meanwhile.refs() == {"refs/heads/main": commit}


def test_a_disk_does_not_return_while_its_namesake_runs(new_cluster):
    cluster = new_cluster(1)
    (node,), repo = cluster.nodes, cluster.create()
    with stopped(node):
        unmount(node)
    wait_until_registered(cluster, node)

    twin = cluster.add_node(wait=False, name=node.name, data_dir=node.data_dir.with_suffix(".disk"))
    wait_for(lambda: "another data directory is running as node-1" in twin.log_text(), "the refusal")
    wait_until_registered(cluster, node)
    node.stop()
    wait_for(lambda: cluster.request("GET", f"{repo.route}/refs")[0] == 200, "the disk to return")


def test_a_disk_that_an_operator_gave_up_does_not_return(new_cluster):
    cluster = new_cluster(1)
    (node,), repo = cluster.nodes, cluster.create()
    with stopped(node):
        mount = unmount(node)
    wait_until_registered(cluster, node)
    result = cluster.api("POST", "/dataloss/1/accept", {"storage": node.name, "confirm": True})
    assert result["lost"] == [repo.path]

    with stopped(node):
        mount()
    wait_for(lambda: "given up for lost" in node.log_text(), "the refusal")
    assert not cluster.sql(
        "SELECT FROM storages WHERE storage_id = $1 AND replaced_at IS NULL", node.storage_id
    )


def test_a_removed_storage_does_not_return_under_any_of_its_directories(new_cluster):
    cluster = new_cluster(1)
    node = cluster.add_node()
    with stopped(node):
        mount = unmount(node)
    wait_until_registered(cluster, node)
    cluster.api("POST", f"/storages/{node.name}/drain")
    cluster.api("DELETE", f"/storages/{node.name}")
    with stopped(node):
        mount()
    wait_for(lambda: "it cannot return" in node.log_text(), "the refusal")
    assert [each.name for each in cluster.client.list_storages()] == ["node-1"]


def test_a_storage_that_is_replaced_before_its_first_answer_holds_nothing_up(new_cluster):
    cluster = new_cluster(1)
    (silent,) = cluster.nodes
    cluster.router.kill()
    silent.pause()
    successor = cluster.add_node(wait=False, name=silent.name)
    successor.wait_until_up()
    cluster.router.start()
    wait_until_registered(cluster, successor)
    cluster.client.revoke_token(cluster.client.create_token(["*"], "read").id)
    wait_for((successor.data_dir / "watermark.json").exists, "the router to go on watching the database")
