"""Data and calls that pass between the last release and today's."""

import os

import pytest

from millpond.cluster.version import FORMAT_LEVEL, OLDEST_LEVEL
from millpond.tools.backup import restore_backup, take_backup
from tests.git_clients import archives
from tests.harness import disks
from tests.harness.lfs import Lfs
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


def test_lfs_waits_for_the_upgrade_and_never_moves_to_an_older_node(mixed_cluster):
    cluster = mixed_cluster(new=["router", "node-1", "node-2"])
    (one, two, three), lfs = cluster.nodes, Lfs(cluster.create())
    refused = lfs.request("POST", "objects/batch", {"operation": "upload", "objects": []})
    assert (refused.status, "millpond upgrade status" in refused.json["message"]) == (409, True)
    assert lfs.request("POST", "locks/verify", {}).json == {"ours": [], "theirs": []}

    lfs.repo.move(one, two)
    lfs.upload(b"data")

    job = cluster.finish(lfs.repo.begin_move(two, three), "failed")
    assert "uses Git LFS" in job["error"]["message"]
    assert lfs.can_read(b"data")


def test_rules_wait_for_the_upgrade_and_never_move_to_an_older_node(mixed_cluster, work, tmp_path):
    cluster = mixed_cluster(new=["router", "node-1", "node-2"])
    (one, two, three), repo = cluster.nodes, cluster.create()
    token = cluster.client.create_token(["*"], "write", refs=["agent/*"]).token
    url = repo.anonymous_url.replace("://", f"://agent:{token}@")
    work.commit()
    assert (
        cluster.request("PATCH", repo.route, {"hidden_refs": ["a"]})[1]["error"]["code"] == "upgrade_pending"
    )
    assert b"needs format level 6" in work.try_git("push", url, "main").stderr and repo.refs() == {}

    repo.move(one, two)
    repo.update(hidden_refs=["a"])
    assert b"the token's refs" in work.try_git("push", url, "main").stderr
    assert "has rules" in cluster.finish(repo.begin_move(two, three), "failed")["error"]["message"]

    # Rules that were lifted, or never set, leave nothing that the older node could not read.
    repo.update(hidden_refs=[])
    repo.move(two, three)
    take_backup(cluster.client, tmp_path / "backup")
    restore_backup(cluster.client, tmp_path / "backup", repository=repo.path, to="restored")
    assert "cannot read" not in three.log_text() and cluster.client.status().state == "healthy"


def test_settings_that_an_older_daemon_would_lose_wait_for_the_upgrade(mixed_cluster, origin, work):
    cluster = mixed_cluster(new=["router", "node-1", "node-2"], routers=2)
    (one, two, three), old_router = cluster.nodes, cluster.routers[1]
    repo = cluster.create(default_branch="trunk")
    for method, route, body in [
        ("PATCH", repo.route, {"accept_faults": True}),
        ("PATCH", repo.route, {"sync_url": origin.url}),
        ("PATCH", repo.route, {"require_lfs_objects": True}),
        ("GET", f"{repo.route}/raw?path=file&lfs=true", None),
        ("GET", f"{repo.route}/archive?lfs=true", None),
        ("POST", "/repositories", {"path": "a/b", "accept_faults": True}),
        ("POST", "/repositories", {"path": "a/b", "import_url": origin.url, "sync_interval": 60}),
    ]:
        assert cluster.request(method, route, body)[1]["error"]["code"] == "upgrade_pending"
    for leader in (three, one):
        cluster.lead_with(leader)
        assert not repo.update(accept_faults=False, sync_interval=None)["accept_faults"]

    repo.move(one, two)
    repo.update(accept_faults=True, sync_url=origin.url, default_branch="trunk")
    work.commit()
    work.git("push", repo.url, "main")
    assert cluster.api("GET", repo.route, router=old_router)["default_branch"] == "main"
    assert cluster.api("POST", f"{repo.route}/captures", router=old_router)["repositories"]
    refused = cluster.finish(repo.begin_move(two, three), "failed")["error"]["message"]
    assert "needs format level 4" in refused
    repo.update(accept_faults=False, sync_url=None)
    repo.move(two, three)
    repo.fsck()


def use_and_copy(source, target, work, *, old):
    """The command is of the target's release, and the source is of the other."""
    owner = "old" if old else "new"
    app, ours, theirs = (
        source.create(f"{owner}/app", visibility="public"),
        *(source.scratch / n for n in "ab"),
    )
    work.git("push", "--tags", app.url, "main")
    everyday = {
        f"repo create {owner}/gone": f"{owner}/gone",
        f"repo delete {owner}/gone --yes": "",
        f"repo fork {owner}/app {owner}/fork": f"{owner}/fork",
        f"repo update {owner}/fork --protect main": "main",
        f"network show {owner}/app": f"{owner}/fork",
        f"repo replicas {owner}/app": "current",
        f"repo verify {owner}/app --json": '"done"',
        f"events {owner}/app": "refs/heads/main",
        f"token create {owner}/*": "mp_",
        "repo list": f"{owner}/fork",
        "storage list": "online",
        "status": "healthy",
        f"backup {ours}": "",
    }
    for (line, expected), output in zip(everyday.items(), source.commands(*everyday, old=old), strict=True):
        assert expected in output, line
    assert source.request("GET", f"/repositories/{owner}%2Fgone")[0] == 404

    source.commands(f"backup {theirs}", old=not old)
    target.commands(
        f"restore {theirs} --skip-existing",
        f"restore {ours} {owner}/fork --as restored/{owner}/fork",
        f"import --from {source.url} {owner}/app --network --prefix copied",
        old=old,
        env={"MILLPOND_FROM_TOKEN": source.token},
    )
    for path in ("{}/app", "{}/fork", "restored/{}/fork", "copied/{}/app", "copied/{}/fork"):
        copy = found(target, path.format(owner))
        assert copy.refs() == app.refs()
        assert bool(copy.info()["protected_refs"]) == path.endswith("fork")
        copy.fsck()


# It starts a dozen processes, which takes minutes on a busy machine.
@pytest.mark.timeout(400)
def test_the_command_of_each_release_uses_a_cluster_of_the_other_and_copies_it(mixed_cluster, work):
    old, new = mixed_cluster(1), mixed_cluster(1, new=["router", "node-1"])
    new.create()
    wait_for(lambda: new.levels() == {FORMAT_LEVEL}, "the level to rise")
    work.history(3, tagged=True)
    use_and_copy(new, old, work, old=True)
    use_and_copy(old, new, work, old=False)
    checks = (f"doctor --config {cluster.router.config}" for cluster in (old, new))
    of_old, of_new = new.commands(*checks, old=False)
    assert "which the next start migrates" in of_old and "migrates" not in of_new
    assert "of an older release" in old.terminal(old=False).refusal("upgrade", "status", code=5)


def test_private_forks_of_the_last_release_become_a_family_that_older_daemons_can_still_handle(
    mixed_cluster, cluster, work, tmp_path
):
    mixed = mixed_cluster(1, new=["router"], routers=2)
    (node,), old_router = mixed.nodes, mixed.routers[1]
    parent, size = mixed.create(cluster.unused_path() + "-old"), 400_000
    work.commit(data=os.urandom(size))
    work.git("push", parent.url, "main")
    family = [parent, parent.fork(parent.path + "-fork")]

    def refusal_of_a_purge():
        body = {"objects": ["1" * 40], "allow_unknown": True}
        error = mixed.request("POST", f"{parent.route}/purge", body)[1]["error"]
        assert error["code"] == "upgrade_pending"
        return error["message"]

    def back_up(name):
        mixed.commands(f"backup {tmp_path / name}", old=True, env={"MILLPOND_URL": old_router.url})

    def assert_shared(repos):
        for repo in repos:
            work.git("push", repo.url, f"{work.commit('more')}:refs/heads/main")
            repo.optimize(prune=True)
        assert disks.pack_bytes(*repos) < 1.2 * size

    assert "a purge needs format level 3" in refusal_of_a_purge()
    back_up("before")
    assert not restore_backup(cluster.client, tmp_path / "before").failed
    assert_shared([found(cluster, repo.path) for repo in family])

    mixed.upgrade(node)
    wait_for(lambda: mixed.levels() == {FORMAT_LEVEL}, "the level to rise")
    assert_shared(family)
    assert "a router of an older release" in refusal_of_a_purge()
    back_up("after")
    older = mixed.add_node(wait=False)
    older.kill()
    mixed.install(older, old=True)
    older.start()
    wait_for(lambda: len([s for s in mixed.client.list_storages() if s.state == "online"]) == 2, "the node")
    family[1].move(older)
    family[1].fsck()

    # These forks are made by the older node, and become a family on their way to the upgraded one.
    forks = [family[1].fork(), family[1].fork()]
    for repo in forks:
        repo.move(node)
    assert_shared(forks)


def test_both_releases_apply_a_restore_into_a_pool_that_was_pruned_at_a_higher_level(
    mixed_cluster, work, tmp_path
):
    cluster = mixed_cluster(new=["router", "node-1", "node-2"])
    upstream = cluster.create(visibility="public")
    work.history(3)
    work.git("push", upstream.url, "main")
    upstream.fork().delete()
    work.git("push", "--force", upstream.url, "main~:main")
    upstream.move(*cluster.nodes[:2])
    assert "pool prune" in upstream.optimize(prune_pool=True)
    upstream.move(*cluster.nodes)
    take_backup(cluster.client, tmp_path / "backup")
    for leader in (cluster.nodes[2], cluster.nodes[0]):
        cluster.lead_with(leader, cluster.set_of(upstream))
        path = f"restored/by-{leader.name}"
        assert restore_backup(cluster.client, tmp_path / "backup", repository=upstream.path, to=path).restored
        found(cluster, path).fsck()


def test_an_older_routers_renames_count_and_an_archive_needs_one_upgraded_node(mixed_cluster, work):
    cluster = mixed_cluster(2, new=["router", "node-1"], routers=2)
    (newer, older), old_router = cluster.nodes, cluster.routers[1]
    repo = cluster.create("before")
    work.commit()
    cluster.api("PATCH", repo.route, {"path": "after"}, router=old_router)
    assert b"warning: redirecting to" in work.try_git("push", repo.url, "main").stderr
    # Each prefix makes another request, and so may prefer another node.
    for arguments in ([f"--prefix={number}", "main"] for number in range(6)):
        reply = archives.post(repo, archives.request(*arguments))
        data, progress, error = archives.bands(reply.body)
        assert (data, error) == (archives.stock(work, *arguments)[0], b"") and b"renamed to after" in progress
    repo.move(older)
    said = archives.refusal(repo, archives.request("main"))
    assert "of an older release" in said and older.name in said and newer.name not in said

    taker = cluster.api("POST", "/repositories", {"path": "before"}, router=old_router)
    cluster.api("DELETE", f"/repositories/{taker['id']}", router=old_router)
    assert b"there is no repository" in work.try_git("ls-remote", repo.url).stderr


def test_the_trash_begins_when_no_older_daemon_is_left(mixed_cluster):
    cluster = mixed_cluster(1, new=["router"], routers=2)
    for older in (cluster.nodes[0], cluster.routers[1]):
        cluster.create().trash()
        assert (
            list(cluster.client.trash.list()) == [] and cluster.client.get_upgrade().older_routers_can_start
        )
        cluster.upgrade(older)
    wait_for(lambda: not cluster.client.get_upgrade().waits_for, "the older router to be forgotten")
    (kept := cluster.create()).trash()
    assert [each.id for each in cluster.client.trash.list()] == [kept.id]
    assert not cluster.client.get_upgrade().older_routers_can_start
