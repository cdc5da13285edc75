"""A node's data directory is put back to a snapshot."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest

from tests.accidents.steps import snapshot, start, wait_for_level
from tests.harness.git import git, try_git
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct
from tests.networks.steps import push_commit


@pytest.fixture(scope="module")
def three(running_cluster):
    """A test leaves it healthy."""
    with running_cluster() as cluster:
        yield cluster


def seeded(cluster, work):
    repo = cluster.create()
    push_commit(repo, work)
    wait_for_level(repo)
    repo.settle()
    return repo


def snapshot_while_running(node):
    node.pause()
    put_back = snapshot(node)
    node.resume()
    return put_back


def report_of(cluster, node):
    return Direct(cluster, node).status().sets[0]


def status_text(cluster):
    return json.dumps(cluster.api("GET", "/status"))


def tip(repo, router=None):
    """None if it is refused."""
    url = repo.url.replace(str(repo.cluster.router.port), str((router or repo.cluster.router).port))
    return try_git(repo.cluster.scratch, "ls-remote", url, "main").stdout[:40].decode() or None


def wait_for_health(cluster):
    wait_for(lambda: cluster.api("GET", "/status")["state"] == "healthy", "the cluster to be healthy")


def wait_for_outcome(cluster, nodes):
    """They have elected a leader, or have all heard why they may not."""

    def is_decided():
        reports = [report_of(cluster, node) for node in nodes]
        return any(each.leader for each in reports) or all(each.lacks_entry for each in reports)

    wait_for(is_decided, f"{nodes} to elect a leader, or to refuse")


@contextmanager
def main_stays_at(commit, repo, router=None):
    """Every read that is answered meanwhile gives this commit, and so does one at the end."""
    seen, is_over = [], threading.Event()

    def read():
        while not is_over.is_set():
            seen.append(tip(repo, router))

    with ThreadPoolExecutor(1) as thread:
        reader = thread.submit(read)
        try:
            yield
            wait_for(lambda: any(seen), "main to be served")
        finally:
            is_over.set()
        reader.result()
    assert set(seen) - {None} == {commit}, "main went backwards"


class Accident:
    """A push reaches only `down` and `back`. The test stops both, and `back` returns on a snapshot."""

    def __init__(self, cluster, work):
        self.cluster, self.repo = cluster, seeded(cluster, work)
        self.earlier = work.git("rev-parse", "HEAD")
        self.down = cluster.leader_of(self.repo)
        self.back, self.behind = (node for node in self.repo.nodes() if node is not self.down)
        self._put_back = snapshot_while_running(self.back)
        self.behind.kill()
        self.acknowledged = push_commit(self.repo, work)
        self.repo.settle()

    def strike(self):
        self.back.kill()
        self.down.stop()
        self._put_back()

    def strike_unwitnessed(self):
        """The router dies too, before it has saved what it knows. The set goes on without the push."""
        self.cluster.router.kill()
        self.strike()
        self.cluster.sql("DELETE FROM log_positions")
        start(self.cluster.router, self.back, self.behind)
        assert wait_for(lambda: tip(self.repo), "main to be served") == self.earlier


# A witness knows


@pytest.mark.parametrize("witness", ["the router", "a restarted router", "a second router"])
def test_main_does_not_go_back_while_a_router_knows_better(three, work, witness):
    cluster = three
    router = cluster.add_router() if witness == "a second router" else cluster.router
    accident = Accident(cluster, work)
    if witness == "a second router":
        assert tip(accident.repo, router) == accident.acknowledged
        cluster.router.kill()
    accident.strike()
    if witness == "a restarted router":
        router.stop()
        router.start()

    with main_stays_at(accident.acknowledged, accident.repo, router):
        start(accident.back, accident.behind)
        wait_for_outcome(cluster, [accident.back, accident.behind])
        accident.down.start()
    if witness == "a second router":
        router.stop()
        cluster.router.start()
    wait_for_health(cluster)
    push_commit(accident.repo, work)
    accident.repo.fsck()


def test_main_does_not_go_back_while_only_a_peer_knows_better(new_cluster, work):
    cluster = new_cluster()
    accident = Accident(cluster, work)
    accident.strike()
    accident.behind.start()

    def online():
        return [each.name for each in cluster.client.list_storages() if each.state == "online"]

    wait_for(lambda: online() == [accident.behind.name], "the router to poll the node that is behind")
    cluster.router.kill()
    cluster.sql("DELETE FROM log_positions")

    accident.back.start()
    wait_for_outcome(cluster, [accident.back, accident.behind])
    cluster.router.start()
    with main_stays_at(accident.acknowledged, accident.repo):
        accident.down.start()
    wait_for_health(cluster)
    accident.repo.fsck()


# An operator overrules


def accept_dataloss(cluster, survivor):
    wait_for(lambda: cluster.api("GET", "/dataloss")["items"], "the set to be listed as lost")
    return cluster.api("POST", "/dataloss/1/accept", {"storage": survivor.name, "confirm": True})


@pytest.mark.parametrize("size", [1, 3])
def test_nodes_that_all_went_back_wait_for_an_operator(new_cluster, work, size):
    cluster = new_cluster(size)
    repo = seeded(cluster, work)
    earlier, snapshots = tip(repo), [snapshot_while_running(node) for node in cluster.nodes]
    lost = push_commit(repo, work)
    for node, put_back in zip(cluster.nodes, snapshots, strict=True):
        node.kill()
        put_back()
    start(*cluster.nodes)
    wait_for_outcome(cluster, cluster.nodes)
    assert not any(report_of(cluster, node).leader for node in cluster.nodes), "main went backwards"
    wait_for(lambda: "accept-dataloss 1" in status_text(cluster), "the status to name the way out")
    assert b"gone back to older data" in work.try_git("push", repo.url, "main").stderr

    assert accept_dataloss(cluster, cluster.nodes[0])["lost"] == []
    assert tip(repo) == earlier
    work.git("push", repo.url, "main")
    assert tip(repo) == lost
    wait_for_health(cluster)


def test_an_operator_can_give_up_a_push_when_nobody_can_tell_which_node_went_back(new_cluster, work):
    cluster = new_cluster()
    accident = Accident(cluster, work)
    accident.strike()
    # As if the router had passed on the answer, and never polled again.
    cluster.router.stop()
    cluster.sql("DELETE FROM log_positions WHERE storage_id <> $1", accident.down.storage_id)
    start(cluster.router, accident.back, accident.behind)
    wait_for_outcome(cluster, [accident.back, accident.behind])
    assert not report_of(cluster, accident.back).leader, "main went backwards"
    wait_for(lambda: "accept-dataloss 1" in status_text(cluster), "the status to name the way out")

    accept_dataloss(cluster, accident.behind)
    assert tip(accident.repo) == accident.earlier


def remedy_for_no_majority(cluster):
    problems = cluster.api("GET", "/status")["problems"]
    return next((each["remedy"] for each in problems if each["kind"] == "no_majority"), "")


def test_a_set_that_went_on_before_its_router_started_is_revived_from_the_node_with_the_push(
    new_cluster, work
):
    cluster = new_cluster()
    accident = Accident(cluster, work)
    older = [accident.back, accident.behind]
    accident.strike()
    cluster.router.stop()
    start(*older)
    wait_for(lambda: all(report_of(cluster, node).leader for node in older), "an election", 60)
    start(cluster.router)
    wait_for(lambda: all(report_of(cluster, node).rolled_back for node in older), "the router to object")
    wait_for(lambda: remedy_for_no_majority(cluster).startswith("start "), "the status to ask for the node")

    start(accident.down)
    wait_for(lambda: "offline" not in status_text(cluster), "the router to see the node")
    remedy = remedy_for_no_majority(cluster)
    assert "start" not in remedy and "accept-dataloss 1" in remedy
    accept_dataloss(cluster, accident.down)
    assert tip(accident.repo) == accident.acknowledged


# Nobody could know


def kept_copy(cluster, node, repo, folder):
    """The repository in that folder of the node, once the status names the folder."""
    wait_for(lambda: str(node.data_dir / folder) in status_text(cluster), f"the status to name {folder}")
    (copy,) = (node.data_dir / folder).rglob(f"{repo.id}-*.git")
    git(copy, "fsck", "--full")
    return copy


def test_a_diverged_copy_outlives_restarts_and_accepted_data_loss(new_cluster, work):
    cluster = new_cluster()
    accident = Accident(cluster, work)
    repo, node = accident.repo, accident.down
    accident.strike_unwitnessed()
    node.start()
    assert git(kept_copy(cluster, node, repo, "sets/1"), "rev-parse", "main") == accident.acknowledged

    node.stop()
    accident.back.kill()
    node.start()
    assert "diverged" in report_of(cluster, node).failure
    assert git(kept_copy(cluster, node, repo, "sets/1"), "rev-parse", "main") == accident.acknowledged

    accept_dataloss(cluster, accident.behind)
    kept_copy(cluster, node, repo, "diverged/1")
    node.kill()
    node.start()
    git(kept_copy(cluster, node, repo, "diverged/1"), "push", repo.url, "main")
    assert tip(repo) == accident.acknowledged

    shutil.rmtree(node.data_dir / "diverged/1")
    wait_for(lambda: "diverged/1" not in status_text(cluster), "the status to drop the copy")


def test_a_diverged_node_that_runs_on_does_not_keep_its_emptied_set_alive(new_cluster, work):
    cluster = new_cluster()
    accident = Accident(cluster, work)
    repo, node = accident.repo, accident.down
    accident.strike_unwitnessed()
    node.start()
    kept_copy(cluster, node, repo, "sets/1")

    repo.move(accident.back, accident.behind, cluster.add_node())
    wait_for(lambda: not (node.data_dir / "sets/1").exists(), "the retirement", 60)
    assert git(kept_copy(cluster, node, repo, "diverged/1"), "rev-parse", "main") == accident.acknowledged


def test_a_diverged_copy_outlives_a_repair_that_retired_its_set_meanwhile(new_cluster, work):
    cluster = new_cluster()
    accident = Accident(cluster, work)
    repo, node = accident.repo, accident.down
    cluster.router.configure(repair_after="2s")
    accident.strike_unwitnessed()
    cluster.add_node()
    others = (accident.back, accident.behind)
    wait_for(lambda: not any((each.data_dir / "sets/1").exists() for each in others), "the retirement", 60)

    node.start()
    wait_for(lambda: not (node.data_dir / "sets/1").exists(), "the node to leave the retired set")
    assert list(node.data_dir.rglob(f"{repo.id}-*.git")), "the only copy of the push was deleted"
    git(kept_copy(cluster, node, repo, "diverged/1"), "push", repo.url, "main")
    assert tip(repo) == accident.acknowledged
