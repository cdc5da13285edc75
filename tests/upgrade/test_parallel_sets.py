"""A router of the last release finds a set by its members, so parallel sets wait until it cannot return."""

from tests.harness.waiting import wait_for


def test_an_upgraded_cluster_gets_parallel_sets_only_when_the_upgrade_is_finished(mixed_cluster):
    cluster = mixed_cluster(new=["node-1", "node-2", "node-3"])
    cluster.create()
    cluster.upgrade(cluster.router)
    wait_for(lambda: not cluster.waits_for(), "the nodes to forget the older router")
    for _ in range(8):
        cluster.create()
    assert cluster.api("POST", "/rebalance") == {"moves": 0, "bytes": 0}
    assert len(cluster.client.status().storage_sets) == 1
    assert cluster.api("GET", "/upgrade")["older_routers_can_start"]

    cluster.client.finish_upgrade()
    assert cluster.api("POST", "/rebalance") == {"moves": 6, "bytes": 0}
    assert [each.repositories for each in cluster.client.status().storage_sets] == [3, 3, 3]
