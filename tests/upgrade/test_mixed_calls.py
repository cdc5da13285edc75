"""Data and calls that pass between the last release and today's."""

import pytest

from millpond.cluster.version import FORMAT_LEVEL, OLDEST_LEVEL
from tests.harness.repo import Repo
from tests.harness.waiting import wait_for


def found(cluster, path):
    return Repo(cluster, cluster.api("GET", f"/repositories/{path.replace('/', '%2F')}"))


def test_a_network_moves_between_sets_of_different_levels_by_either_router(mixed_cluster):
    cluster = mixed_cluster(new=["router", "node-1", "node-2"], routers=2)
    (one, two, three), (new_router, old_router) = cluster.nodes, cluster.routers
    with cluster.under_traffic() as traffic:
        repo = traffic.upstream

        def move(router, *nodes):
            job = cluster.begin(f"{repo.route}/move", {"storages": [n.name for n in nodes]}, router=router)
            cluster.finish(job, router=router)
            assert repo.nodes() == list(nodes)
            traffic.wait_for_more()
            return cluster.set_of(repo)

        upgraded = move(new_router, one, two)
        wait_for(lambda: cluster.levels(upgraded) == {FORMAT_LEVEL}, "the set of upgraded nodes to rise")
        assert cluster.levels(move(old_router, three)) == {OLDEST_LEVEL}
        upgraded = move(old_router, one, two)
        wait_for(lambda: cluster.levels(upgraded) == {FORMAT_LEVEL}, "the set of upgraded nodes to rise")
        assert cluster.levels(move(new_router, two, three)) == {OLDEST_LEVEL}
    assert cluster.client.status().state == "healthy"


@pytest.mark.parametrize("source_is_old", [True, False], ids=["old-to-new", "new-to-old"])
def test_a_command_of_one_release_copies_a_cluster_of_the_other_into_its_own(
    mixed_cluster, source_is_old, work, tmp_path
):
    old, new = mixed_cluster(1), mixed_cluster(1, new=["router", "node-1"])
    source, target = (old, new) if source_is_old else (new, old)
    for cluster in (old, new):
        cluster.create("first/one")
    wait_for(lambda: new.levels() == {FORMAT_LEVEL}, "the level to rise")
    there, here = (cluster.terminal(old=target is old) for cluster in (source, target))

    assert there.json("repo", "create", "acme/app", "--visibility", "public")["path"] == "acme/app"
    app = found(source, "acme/app")
    work.history(3, tagged=True)
    work.git("push", "--tags", app.url, "main")
    assert there.json("repo", "fork", "acme/app", "you/app")["network"]
    assert there.json("repo", "update", "you/app", "--protect", "main")["protected_refs"]
    assert there.json("status")["state"] == "healthy"
    assert "you/app" in there.run("repo", "list")
    assert "current" in there.run("repo", "replicas", "acme/app")
    assert "refs/heads/main" in there.run("events", "acme/app")
    assert there.json("repo", "verify", "acme/app")["state"] == "done"
    assert there.json("token", "create", "acme/*")["token"]
    there.run("repo", "delete", "first/one", "--yes")
    assert "first/one" in there.refusal("repo", "show", "first/one", code=4)

    # Each release restores what it took from the other cluster, and what the other release took.
    there.run("backup", tmp_path / "ours")
    source.terminal(old=source is old).run("backup", tmp_path / "theirs")
    here.run("restore", tmp_path / "theirs")
    here.run("restore", tmp_path / "ours", "you/app", "--as", "restored/app")
    here.env["MILLPOND_FROM_TOKEN"] = source.token
    here.run("import", "--from", source.url, "acme/app", "--network", "--prefix", "copied")

    for path in ("acme/app", "you/app", "restored/app", "copied/acme/app", "copied/you/app"):
        copy = found(target, path)
        assert copy.refs() == app.refs()
        assert bool(copy.info()["protected_refs"]) == ("acme" not in path)
        copy.fsck()
    assert old.levels() == {OLDEST_LEVEL}
    assert "of an older release" in old.terminal(old=False).refusal("upgrade", "status", code=5)
