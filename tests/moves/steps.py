"""Things that several tests of moves do."""

from tests.harness.waiting import wait_for


def elsewhere(repo):
    """Three nodes: the two that the repository is not on, and one that it is."""
    here = repo.nodes()
    return [node for node in repo.cluster.nodes if node not in here] + here[:1]


def names(nodes):
    return sorted(node.name for node in nodes)


def storages(cluster):
    return {storage["name"]: storage for storage in cluster.api("GET", "/storages")["items"]}


def leader_among(cluster, nodes):
    def leader():
        found = (s.leader for s in cluster.client.status().storage_sets if s.storages == names(nodes))
        return next(filter(None, found), None)

    return cluster.node(wait_for(leader, f"a leader among {nodes}"))
