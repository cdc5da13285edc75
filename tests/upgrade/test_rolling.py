"""Rolling upgrades from the last release, with its real daemons, under pushes and forks that may not fail."""

import os

import pytest
import tomlkit

from millpond.cluster.errors import StartupError
from millpond.cluster.version import FORMAT_LEVEL, OLDEST_LEVEL
from tests.harness.git import git
from tests.harness.waiting import wait_for
from tests.upgrade import release
from tests.upgrade.mixed import journal_span, snapshot_index

# A roll starts over a dozen daemons, which takes minutes on a busy machine.
pytestmark = pytest.mark.timeout(400)

OFTEN_COMPACTED = {"checkpoint_entries": 10}


def catch_up_by_snapshot(cluster, follower, leader, *, old):
    cluster.lead_with(leader)
    follower.stop()
    _, last = journal_span(follower)
    wait_for(lambda: journal_span(leader)[0] > last, "the leader to drop the entries that the follower lacks")
    (cluster.downgrade if old else cluster.upgrade)(follower)
    wait_for(lambda: cluster.report(follower).applied > last, "the follower to take a snapshot")
    assert cluster.report(follower).failure is None


def refusal_to_finish(cluster, router):
    status, answer = cluster.request("POST", "/upgrade/finish", router=router)
    assert (status, answer["error"]["code"]) == (409, "upgrade_pending")
    return answer["error"]["message"]


def drop_setting(daemon, name):
    settings = tomlkit.parse(daemon.config.read_text())
    del settings[name]
    daemon.config.write_text(settings.as_string())


def stored(node):
    """The files of its set, and the refs of its one replica, which stock git must find sound."""
    folder = node.data_dir / "sets/1"
    (replica,) = folder.glob("repositories/*/*.git")
    git(replica, "--git-dir=.", "fsck", "--full", "--no-dangling")
    return sorted(folder.glob("files/*/*")), git(replica, "--git-dir=.", "show-ref")


def test_nodes_first(mixed_cluster):
    cluster = mixed_cluster(routers=2, node_settings=OFTEN_COMPACTED)
    (one, two, three), (first, second) = cluster.nodes, cluster.routers
    with cluster.under_traffic():
        catch_up_by_snapshot(cluster, one, leader=two, old=False)
        catch_up_by_snapshot(cluster, two, leader=one, old=True)
        cluster.upgrade(two)
        cluster.upgrade(three)
        assert cluster.levels() == {OLDEST_LEVEL}

        cluster.upgrade(first)
        wait_for(lambda: cluster.levels() == {FORMAT_LEVEL}, "the level to rise")
        running = "a router of an older release is running at 127.0.0.1"
        wait_for(lambda: cluster.waits_for() == [running], "the upgrade to wait for the other router alone")
        assert running in refusal_to_finish(cluster, first)
        cluster.downgrade(second)

        cluster.withdraw(second)
        second.pause()
        wait_for(lambda: "no node hears from it" in cluster.waits_for()[0], "the nodes to forget it")
        assert "is connected to the database" in refusal_to_finish(cluster, first)
        second.resume()
        cluster.upgrade(second)
        wait_for(lambda: not cluster.waits_for(), "the nodes to forget the older router")
        finished = cluster.terminal(old=False).json("upgrade", "finish")
        assert not finished["older_routers_can_start"]
        assert [each["format_level"] for each in finished["routers"]] == [FORMAT_LEVEL] * 2

        with pytest.raises(StartupError, match=r"its schema is at version \d+, .*; upgrade this router"):
            cluster.downgrade(second)
    assert cluster.client.status().state == "healthy"


def test_routers_first_and_back_while_the_level_is_held(mixed_cluster):
    cluster = mixed_cluster(routers=2, node_settings=OFTEN_COMPACTED)
    (one, two, three), (first, second) = cluster.nodes, cluster.routers
    with cluster.under_traffic() as traffic:
        cluster.upgrade(first)
        cluster.upgrade(second)
        said = cluster.terminal(old=False).run("upgrade", "status")
        assert all(f"{node.name} (not upgraded yet)" in said for node in cluster.nodes)

        three.configure(max_format_level=OLDEST_LEVEL)
        cluster.upgrade(three)
        cluster.lead_with(three)
        cluster.upgrade(two)
        said = cluster.terminal(old=False).refusal("upgrade", "finish", code=5)
        assert "node-1 (not upgraded yet)" in said and "node-2" not in said

        cluster.upgrade(one)
        cluster.lead_with(one)
        held = "it waits for node-3 (held back by its max_format_level)"
        assert held in refusal_to_finish(cluster, first)
        assert held in cluster.waits_for()[0]

        # It goes back with a snapshot, entries and files that today's code wrote, and then serves from them.
        compacted = snapshot_index(one)
        wait_for(lambda: snapshot_index(one) > compacted, "a snapshot by today's code")
        assert (one.data_dir / "watermark.json").exists()
        cluster.downgrade(one)
        cluster.lead_with(one)
        traffic.wait_for_more()
        assert cluster.levels() == {OLDEST_LEVEL}

        drop_setting(three, "max_format_level")
        cluster.upgrade(three)
        assert "it waits for node-1 (not upgraded yet)" in refusal_to_finish(cluster, first)
        cluster.upgrade(one)
        wait_for(lambda: cluster.levels() == {FORMAT_LEVEL}, "the level to rise")
        wait_for(lambda: not cluster.waits_for(), "the nodes to forget the older routers")
        assert not cluster.client.finish_upgrade().older_routers_can_start
    assert cluster.client.status().state == "healthy"


def start_too_late(cluster, node, unreadable):
    cluster.expect_traceback("if a newer release wrote it, upgrade")
    cluster.install(node, old=True)
    node.start()
    failure = wait_for(lambda: cluster.report(node).failure, f"{node.name} to stop the set")
    assert f"cannot read {unreadable}; if a newer release wrote it, upgrade" in failure


def test_a_lost_member_is_left_behind_and_returns_once_it_is_upgraded(mixed_cluster, work):
    cluster = mixed_cluster(new=["router", "node-1", "node-2"], router_settings={"repair_after": "2s"})
    lost, repo = cluster.nodes[2], cluster.create()
    work.commit()
    work.git("push", repo.url, "main")
    repo.settle()
    assert "it waits for node-3 (not upgraded yet)" in refusal_to_finish(cluster, cluster.router)

    lost.stop()
    before = stored(lost)
    wait_for(lambda: cluster.levels() == {FORMAT_LEVEL}, "the level to rise without node-3")
    assert not cluster.client.finish_upgrade().waits_for

    start_too_late(cluster, lost, "a log entry")
    tip = work.commit()
    work.git("push", repo.url, "main")
    assert repo.refs() == {"refs/heads/main": tip}
    wait_for(lambda: cluster.client.status().state == "degraded", "the router to say so")
    lost.stop()
    assert stored(lost) == before

    cluster.upgrade(lost)
    repo.fsck()
    assert len(repo.settle()) == 3


def test_the_only_copy_survives_the_last_release_being_started_after_the_level_rose(mixed_cluster, work):
    cluster = mixed_cluster(1, new=["router"], node_settings={"checkpoint_interval": "1s"})
    (node,), repo = cluster.nodes, cluster.create(visibility="public")
    work.commit()
    work.git("push", repo.url, "main")
    applied = cluster.report(node).applied
    wait_for(lambda: snapshot_index(node) >= applied, "a snapshot by the last release")

    node.configure(checkpoint_interval="1d")
    cluster.upgrade(node)
    wait_for(lambda: cluster.levels() == {FORMAT_LEVEL}, "the level to rise")
    tip = work.commit(data=os.urandom(200_000))
    work.git("push", repo.url, "main")
    fork = repo.fork()

    # The last release finds the disk ahead of all that it can read.
    for unreadable in ("a log entry", "a snapshot"):
        node.stop()
        node.configure(checkpoint_interval="1s")
        start_too_late(cluster, node, unreadable)
        cluster.upgrade(node)
        for each in (repo, fork):
            assert each.refs() == {"refs/heads/main": tip}
            each.fsck()
        wait_for(lambda: snapshot_index(node) >= cluster.report(node).applied, "a snapshot at the new level")


def test_without_the_last_release_these_tests_skip_unless_it_is_required(monkeypatch):
    monkeypatch.delenv("MILLPOND_REQUIRE_RELEASE", raising=False)
    with pytest.raises(pytest.skip.Exception, match="lacks the last release, commit 1111111"):
        release.require("1" * 40)
    monkeypatch.setenv("MILLPOND_REQUIRE_RELEASE", "1")
    with pytest.raises(pytest.fail.Exception, match="MILLPOND_REQUIRE_RELEASE is set"):
        release.require("1" * 40)
