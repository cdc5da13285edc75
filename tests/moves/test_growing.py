"""Adding nodes, evening them out, and retiring one."""

import os
import random
import statistics
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.harness import disks
from tests.harness.waiting import wait_for
from tests.moves.steps import storages

REPOSITORIES = int(os.environ.get("MILLPOND_REBALANCE_REPOSITORIES", 30))


def fill(cluster, work):
    sizes = random.Random(1)

    def make(plan):
        path, size = plan
        blob = work.git("hash-object", "-w", "--stdin", stdin=os.urandom(size))
        commit = work.git("commit-tree", "-m", "x", work.git("mktree", stdin=f"100644 blob {blob}\tfile\n"))
        repo = cluster.create(path)
        work.git("push", repo.url, f"{commit}:refs/heads/main")
        return repo, commit

    plans = [(f"fill/{n}", int(sizes.lognormvariate(11.5, 1))) for n in range(REPOSITORIES)]
    with ThreadPoolExecutor(2) as threads:
        return dict(threads.map(make, plans))


@pytest.mark.timeout(900)
def test_a_cluster_grows_evens_out_and_gives_up_a_node(new_cluster, work):
    cluster = new_cluster()
    repos = fill(cluster, work)
    assert "add a node first" in cluster.request("POST", "/storages/node-1/drain")[1]["error"]["message"]
    for _ in range(2):
        cluster.add_node()

    plan = cluster.api("POST", "/rebalance", {"dry_run": True})
    assert {s["name"]: s["bytes_before"] for s in plan["storages"]} == {
        name: storage["bytes_used"] for name, storage in storages(cluster).items()
    }
    assert cluster.finish(cluster.begin("/rebalance"), timeout=600)["result"]["moves"] == len(plan["moves"])
    disks.wait_until_disks_match_the_catalog(cluster)

    def is_even(used):
        return all(abs(each - statistics.mean(used)) < 0.15 * statistics.mean(used) for each in used)

    wait_for(
        lambda: is_even([each["bytes_used"] for each in storages(cluster).values()]), "even use, as reported"
    )
    wait_for(
        lambda: is_even([disks.bytes_on_disk(n.data_dir) for n in cluster.nodes]), "even use, as measured"
    )
    assert cluster.api("POST", "/rebalance") == {"moves": 0, "bytes": 0}

    def leaders_are_spread():
        sets = cluster.client.status().storage_sets
        led = Counter(each.leader for each in sets)
        return all(led[each.leader] - led[name] < 2 for each in sets for name in each.storages)

    wait_for(leaders_are_spread, "the leaders to spread")

    assert cluster.request("DELETE", "/storages/node-1")[0] == 409
    cluster.finish(cluster.begin("/storages/node-1/drain"), timeout=600)
    assert "node-1" not in cluster.create().info()["storages"]
    assert (storages(cluster)["node-1"]["state"], storages(cluster)["node-1"]["repositories"]) == (
        "drained",
        0,
    )
    wait_for(lambda: not list(cluster.nodes[0].data_dir.glob("sets/*")), "its sets to be dropped")
    assert cluster.api("POST", "/storages/node-1/undrain")["state"] == "online"
    cluster.api("DELETE", "/storages/node-1")
    cluster.nodes[0].stop()
    assert "node-1" not in storages(cluster)
    assert all(repo.refs() == {"refs/heads/main": commit} for repo, commit in repos.items())


def test_only_so_many_jobs_run_at_once(new_cluster):
    cluster = new_cluster(2, router_settings={"replication_factor": 1, "job_concurrency": 1})
    repos = [cluster.create() for _ in range(3)]
    with cluster.failpoint("move-expected") as failpoint:
        jobs = [repo.begin_move(*cluster.nodes) for repo in repos]
        failpoint.wait_reached()
        assert repos[0].begin_move(*cluster.nodes)["id"] == jobs[0]["id"]
        assert [cluster.job(job)["state"] for job in jobs] == ["running", "queued", "queued"]
        assert cluster.api("POST", f"/jobs/{jobs[1]['id']}/cancel")["state"] == "cancelled"
    cluster.finish(jobs[2])
    assert [len(repo.nodes()) for repo in repos] == [2, 1, 2]
