from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.harness.repo import Repo
from tests.harness.waiting import wait_for
from tests.router import wire


def test_two_racing_routers_spread_repositories_over_five_nodes(new_cluster, work):
    cluster = new_cluster(nodes=5)
    second = cluster.add_router()

    def create(number):
        router = cluster.routers[number % 2]
        return cluster.api(
            "POST", "/repositories", {"path": f"r{number}", "visibility": "public"}, router=router
        )

    with ThreadPoolExecutor(4) as pool:
        created = list(pool.map(create, range(40)))
    load = Counter(name for each in created for name in each["storages"])
    assert len(load) == 5
    assert all(18 <= count <= 30 for count in load.values()), load

    sets = [tuple(each.storages) for each in cluster.client.status().storage_sets]
    assert len(sets) == len(set(sets))
    assert max(Counter(name for storages in sets for name in storages).values()) <= 5

    commit = work.commit()
    for storages, answer in {tuple(each["storages"]): each for each in created}.items():
        repo = Repo(cluster, answer)
        work.git("push", wire.url_at(second, repo), "main")
        fork = repo.fork()
        assert tuple(fork.info()["storages"]) == storages
        assert fork.refs() == {"refs/heads/main": commit}
    assert [each.id for each in cluster.client.list_repositories()][:40] == sorted(e["id"] for e in created)

    cluster.nodes[0].kill()
    wait_for(lambda: next(cluster.client.list_storages()).state == "offline", "the router to notice")
    assert "node-1" not in cluster.create().info()["storages"]


def test_nodes_learn_a_colleagues_new_address(new_cluster, ports, work):
    cluster = new_cluster()
    repo = cluster.create()
    for node in cluster.nodes[:2]:
        node.stop()
        node.port = ports.claim()
        node.url = f"http://127.0.0.1:{node.port}"
        node.configure(listen=f"127.0.0.1:{node.port}")
        node.start(wait=False)
    cluster.wait_until_ready()
    work.commit()
    work.git("push", repo.url, "main")
    assert [replica["generation"] for replica in repo.settle()] == [2, 2, 2]
