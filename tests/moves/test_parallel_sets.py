"""Several storage sets on the same storages, each with another leader."""

import os
import shutil
import time
from concurrent.futures import ThreadPoolExecutor

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import TransferLeadership
from millpond.cluster.version import FORMAT_LEVEL
from millpond.router.moves.leader_balancer import STEADY_AFTER
from tests.harness import disks
from tests.harness.load import Pushers
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct

PARALLEL = {"max_parallel_sets": 9}
# Or a busy machine could change a leader by itself.
NO_ELECTIONS = {"election_timeout": "10s"}
TRANSFERRED = "to even out the leads"


def sets_in_use(cluster):
    return [each for each in cluster.client.status().storage_sets if each.repositories]


def counts(cluster):
    return sorted(each.repositories for each in sets_in_use(cluster))


def wait_for_three_leaders(cluster):
    wait_for(lambda: len({each.leader for each in sets_in_use(cluster)} - {None}) == 3, "three leaders")


def one_on_each_set(cluster):
    return list({cluster.set_of(repo): repo for repo in [cluster.create() for _ in range(9)]}.values())


def transfers_by_routers(cluster):
    return sum(router.log_text().count(TRANSFERRED) for router in cluster.routers)


def test_new_repositories_spread_over_three_sets_with_three_leaders(new_cluster, seeded, work):
    cluster = new_cluster(router_settings=PARALLEL)
    repos = [seeded(cluster, size=100), *(cluster.create() for _ in range(3))]
    assert len(cluster.client.status().storage_sets) == 1
    repos += [cluster.create() for _ in range(12)]
    assert counts(cluster) == [5, 5, 6]
    wait_for_three_leaders(cluster)
    assert cluster.client.status().state == "healthy"
    assert not cluster.api("GET", "/upgrade")["older_routers_can_start"]
    assert cluster.api("POST", "/rebalance", {"dry_run": True})["moves"] == []

    upstream, home = repos[0], cluster.set_of(repos[0])
    assert cluster.set_of(upstream.fork()) == home
    upstream.move(*cluster.nodes)
    assert cluster.set_of(upstream) == home

    stranger = next(repo for repo in repos if cluster.set_of(repo) != home)
    work.git("push", stranger.url, "main")
    stranger.join(upstream)
    assert cluster.set_of(stranger) == home
    assert stranger.refs() == upstream.refs()


def test_a_join_across_parallel_sets_is_answered_within_the_request(new_cluster, work):
    cluster = new_cluster(router_settings=PARALLEL | {"job_concurrency": 1, "move_concurrency": 1})
    repos = [cluster.create(visibility="public") for _ in range(12)]
    upstream, home = repos[0], cluster.set_of(repos[0])
    slow, first, second, blocking = [repo for repo in repos if cluster.set_of(repo) != home][:4]
    work.commit()
    for repo in (upstream, first, second):
        work.git("push", repo.url, "main")

    def join(repo):
        return cluster.request("PUT", f"{repo.route}/network", {"member": upstream.path, "role": "read-only"})

    def check_joins(repo):
        status, answer = join(repo)
        assert (status, answer["id"]) == (200, repo.id)
        assert answer["network"]["role"] == "read-only"
        assert cluster.set_of(repo) == home and repo.refs() == upstream.refs()

    # Only the log knows that this one blocks what the network does not.
    cluster.api("POST", f"{blocking.route}/purge", {"objects": ["1" * 40], "allow_unknown": True})
    status, answer = join(blocking)
    assert (status, answer["error"]["code"]) == (409, "conflict")

    # While its target is paused, this move keeps the only slot for a job and the only one for a move.
    spare = cluster.add_node()
    with cluster.failpoint("move-expected", cluster.router) as failpoint:
        move = cluster.begin(f"{slow.route}/move", {"storages": [spare.name]})
        failpoint.wait_reached()
        spare.pause()
    try:
        check_joins(first)
        assert cluster.job(move)["state"] == "running"
    finally:
        spare.resume()
    cluster.finish(move)

    cluster.nodes[2].kill()
    check_joins(second)
    cluster.nodes[2].start()
    wait_for(lambda: not cluster.sql("SELECT FROM moves"), "the old copies to be released")


def test_a_node_that_returns_gets_one_lead_back_from_two_routers_and_no_push_fails(new_cluster, tmp_path):
    cluster = new_cluster(node_settings=NO_ELECTIONS, router_settings=PARALLEL)
    cluster.add_router()
    repos, node = one_on_each_set(cluster), cluster.nodes[0]
    wait_for_three_leaders(cluster)
    with Pushers(repos, tmp_path, count=3) as pushers:
        pushers.wait_for_more()
        node.stop()
        wait_for(
            lambda: all(each.leader not in (None, node.name) for each in sets_in_use(cluster)), "leaders"
        )
        before, started_at = transfers_by_routers(cluster), time.monotonic()
        node.start()
        wait_for_three_leaders(cluster)
        assert time.monotonic() - started_at > STEADY_AFTER
        pushers.wait_for_more(12)
    pushers.assert_nothing_lost(tmp_path)
    assert transfers_by_routers(cluster) == before + 1


def test_a_leader_keeps_the_set_in_which_a_long_push_is_under_way(new_cluster, work):
    cluster = new_cluster(node_settings=NO_ELECTIONS, router_settings=PARALLEL)
    idle, _, busy = one_on_each_set(cluster)
    wait_for_three_leaders(cluster)
    leader, commit = cluster.leader_of(busy), work.commit()
    idle_set, other = cluster.set_of(idle), cluster.leader_of(idle)

    def declines():
        question = TransferLeadership(cluster.set_of(busy), leader.storage_id, max_work_lost=0.5)
        try:
            Direct(cluster, leader).call(calls.TRANSFER_LEADERSHIP, question)
        except Conflict:
            return True
        return False

    def has_led_another():
        """The routers would rather take the newer of the two sets from it, which is the busy one."""
        if f"leader={leader.storage_id} set_id={idle_set} " in leader.log_text()[earlier:]:
            return True
        Direct(cluster, other).call(
            calls.TRANSFER_LEADERSHIP, TransferLeadership(idle_set, leader.storage_id)
        )
        return False

    with ThreadPoolExecutor(1) as thread, cluster.failpoint("push-checked", leader) as failpoint:
        push = thread.submit(work.git, "push", busy.url, "main")
        failpoint.wait_reached()
        wait_for(declines, "the push to count as long")
        before, earlier = transfers_by_routers(cluster), len(leader.log_text())
        wait_for(has_led_another, "its leader to lead a second set")
        wait_for(lambda: transfers_by_routers(cluster) > before, "a router to even out the leads")
        wait_for_three_leaders(cluster)
        assert cluster.leader_of(busy) is leader
    push.result()
    assert busy.refs() == {"refs/heads/main": commit}


def test_a_rebalance_spreads_one_set_by_hard_links_and_a_drain_keeps_the_sets_apart(
    new_cluster, seeded, terminal
):
    cluster = new_cluster()
    public, private = seeded(cluster), seeded(cluster, visibility="private")
    relatives = [(public, public.fork()), (private, private.fork(visibility="private"))]
    repos = [*relatives[0], *relatives[1], *(seeded(cluster, size=100) for _ in range(5))]
    refs = {repo: repo.refs() for repo in repos}

    def inodes():
        directories = [each for repo in repos for each in repo.directories().values()]
        return [disks.pack_inodes(each) for each in [*directories, *disks.pool_directories(public).values()]]

    def check_sets(storages):
        assert [each.storages for each in sets_in_use(cluster)] == [storages] * 3
        assert counts(cluster) == [3, 3, 3]
        assert all(cluster.set_of(one) == cluster.set_of(other) for one, other in relatives)
        assert {repo: repo.refs() for repo in repos} == refs

    before = inodes()
    assert cluster.api("POST", "/rebalance") == {"moves": 0, "bytes": 0}
    cluster.router.stop()
    cluster.router.configure(**PARALLEL)
    cluster.router.start()
    cluster.wait_until_ready()

    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    assert "a new set" in terminal.run("rebalance", "--dry-run")
    plan = cluster.api("POST", "/rebalance", {"dry_run": True})
    assert (plan["bytes"], sum(move["repositories"] for move in plan["moves"])) == (0, 6)
    assert counts(cluster) == [9] and cluster.api("GET", "/upgrade")["older_routers_can_start"]

    assert cluster.api("POST", "/rebalance")["bytes"] == 0
    check_sets(["node-1", "node-2", "node-3"])
    assert inodes() == before
    assert cluster.api("POST", "/rebalance") == {"moves": 0, "bytes": 0}

    cluster.add_node()
    cluster.api("POST", "/storages/node-1/drain")
    check_sets(["node-2", "node-3", "node-4"])
    assert len(cluster.client.status().storage_sets) == 3
    wait_for_three_leaders(cluster)


def test_a_drain_keeps_relatives_together_before_their_set_has_risen(new_cluster, seeded):
    cluster = new_cluster()

    def allow_level(level):
        cluster.nodes[0].stop()
        cluster.nodes[0].configure(max_format_level=level)
        cluster.nodes[0].start()
        cluster.wait_until_ready()

    with cluster.failpoint("supervising"):
        allow_level(1)
        parent = seeded(cluster, visibility="private")
        forks = [parent.fork(visibility="private") for _ in range(8)]
        allow_level(FORMAT_LEVEL)
        cluster.router.stop()
        cluster.router.configure(**PARALLEL)
        cluster.router.start()
        cluster.add_node()
        cluster.wait_until_ready()
        assert [each.format_level for each in sets_in_use(cluster)] == [1]
        cluster.api("POST", "/storages/node-1/drain")
    assert {cluster.set_of(fork) for fork in forks} == {cluster.set_of(parent)}


def test_a_move_to_parallel_sets_takes_the_one_with_the_relatives(new_cluster, seeded):
    cluster = new_cluster(router_settings=PARALLEL)
    parent = seeded(cluster, visibility="private")
    wait_for(lambda: sets_in_use(cluster)[0].format_level == FORMAT_LEVEL, "the set to keep families")
    forks = [parent.fork(visibility="private") for _ in range(3)]
    assert cluster.set_of(cluster.create()) != cluster.set_of(parent)
    forks[0].move(*cluster.nodes[:2])
    forks[0].move(*cluster.nodes)
    assert cluster.set_of(forks[0]) == cluster.set_of(parent)


def test_parallel_sets_come_through_a_lost_database_a_lost_disk_and_a_lost_majority(
    new_cluster, work, database_url
):
    cluster = new_cluster(router_settings=PARALLEL)
    repos, commit = one_on_each_set(cluster), work.commit(data=os.urandom(1000))
    for repo in repos:
        work.git("push", repo.url, "main")
    homes = [cluster.set_of(repo) for repo in repos]

    def is_whole():
        sets = sets_in_use(cluster)
        return len(sets) == 3 and all(len(s.storages) == 3 and s.state == "healthy" for s in sets)

    def wipe(*nodes):
        for node in nodes:
            node.kill()
            shutil.rmtree(node.data_dir)

    cluster.router.stop()
    cluster.database_url = database_url
    cluster.router.configure(database_url=database_url)
    cluster.router.start()
    cluster.wait_until_ready()
    recovered = cluster.api("POST", "/recover-catalog")
    assert (recovered["repositories"], recovered["storage_sets"]) == (9, 3)
    assert [cluster.set_of(repo) for repo in repos] == homes

    wipe(cluster.nodes[2])
    cluster.nodes[2].start()
    wait_for(lambda: {each.id for each in sets_in_use(cluster)}.isdisjoint(homes) and is_whole(), "a repair")
    disks.wait_until_disks_match_the_catalog(cluster)
    assert counts(cluster) == [3, 3, 3]

    wipe(*cluster.nodes[1:])
    wait_for(lambda: len(list(cluster.client.list_dataloss())) == 3, "each set to be listed")
    for loss in list(cluster.client.list_dataloss()):
        body = {"storage": "node-1", "confirm": True}
        revived = cluster.api("POST", f"/dataloss/{loss.storage_set}/accept", body)
        assert (revived["repositories"], revived["lost"]) == (3, [])
    for node in cluster.nodes[1:]:
        node.start(wait=False)
    wait_for(is_whole, "three whole sets", 60)
    assert all(repo.refs() == {"refs/heads/main": commit} for repo in repos)
