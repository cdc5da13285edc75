"""A deleted repository is gone to every other call, and can be brought back."""

import os
from datetime import timedelta
from urllib.parse import quote

import pytest

from millpond.client import Client
from millpond.cluster.errors import Conflict, Forbidden, NotFound
from millpond.tools.backup import take_backup
from tests.accidents.steps import empty_the_database
from tests.harness.daemons import with_hook
from tests.harness.lfs import Lfs, push_objects
from tests.harness.repo import Repo
from tests.harness.waiting import wait_for
from tests.health.operating import Operator

SMALL_DISK = """
import os, shutil

def disk_usage(path):
    sizes = {}
    for folder, _, names in os.walk(path):
        for name in names:
            try:
                found = os.stat(os.path.join(folder, name))
            except FileNotFoundError:
                continue
            sizes[found.st_ino] = found.st_size
    total, used = int(open(os.environ["DISK_SIZE_FILE"]).read()), sum(sizes.values())
    return shutil._ntuple_diskusage(total, used, max(0, total - used))

shutil.disk_usage = disk_usage
"""


def small_disks(cluster, folder):
    """Each node's disk has only its data directory. Return the files that say how large they are."""
    (folder / "sitecustomize.py").write_text(SMALL_DISK)
    sizes = {node: folder / f"size-of-{node.name}" for node in cluster.nodes}
    for node, size in sizes.items():
        resize(size, 100 << 20)
        node.stop()
        node.environment |= with_hook(folder) | {"DISK_SIZE_FILE": str(size)}
        node.start()
    cluster.wait_until_ready()
    return sizes


def resize(file, size):
    file.with_suffix(".new").write_text(str(size))
    file.with_suffix(".new").replace(file)


def in_trash(cluster):
    return [each.id for each in cluster.client.trash.list()]


def without_generation(repo):
    return repo.info() | {"generation": None}


def test_a_deletion_is_undone_with_the_id_refs_lfs_objects_settings_and_events(cluster, cli, pushed, work):
    repo = pushed(cluster)
    push_objects(repo, work, {"art": b"a picture"})
    repo.update(protected_refs=["main"], quota=10**8, push_rules={"max_file_size": 10**6})
    before = without_generation(repo), repo.refs(), repo.events()

    said = cli.run("repo", "delete", repo.path, "--yes")
    assert "It is in the trash until" in said and f"`millpond trash restore {repo.id}`" in said
    item = cluster.client.trash.get(repo.id)
    assert (item.path, item.expires_at - item.deleted_at) == (repo.path, timedelta(days=7))
    assert cli.run("trash", "list", repo.path).splitlines()[1].split()[:2] == [str(repo.id), repo.path]

    assert cli.run("trash", "restore", repo.path.upper()) == f"Restored {repo.path}\n"
    assert (without_generation(repo), repo.refs(), repo.events()) == before
    assert Lfs(repo).can_read(b"a picture") and repo.id not in in_trash(cluster)
    work.commit()
    work.git("push", repo.url, "main")
    repo.fsck()


def test_the_deletion_of_a_whole_network_is_undone(cluster, cli, pushed, work):
    owner = cluster.unused_path()
    upstream = pushed(cluster, f"{owner}/app", visibility="public")
    members = [upstream, upstream.fork(f"{owner}/a"), upstream.fork(f"{owner}/b")]
    work.commit()
    work.git("push", members[1].url, "main")
    before = [(each.info()["network"], each.refs()) for each in members]
    for each in members:
        cli.run("repo", "delete", each.path, "--yes")

    assert [each["id"] for each in cli.json("trash", "restore", f"{owner}/*")] == [
        each.id for each in members
    ]
    assert [(each.info()["network"], each.refs()) for each in members] == before
    for each in members:
        each.fsck()


def test_no_other_call_has_it(new_cluster, pushed, work, receiver, terminal, origin, tmp_path):
    cluster = new_cluster()
    upstream = pushed(cluster, visibility="public")
    repo, operator = upstream.fork("me/first"), Operator(cluster, terminal)
    repo.update(path="me/second")
    origin.work.commit()
    mirror = cluster.import_from(origin, sync_interval=3600)
    receiver.answer = lambda event: 500
    cluster.api("POST", f"{repo.route}/webhooks", {"url": receiver.url})
    work.commit()
    work.git("push", repo.url, "main")
    wait_for(lambda: operator.metric("webhooks_failing"), "a delivery to fail")
    repo.trash()
    mirror.trash()

    for name in (repo.id, "me%2Fsecond", "me%2Ffirst"):
        for method, route in (
            ("GET", ""),
            ("GET", "/refs"),
            ("GET", "/events"),
            ("DELETE", "?permanent=true"),
        ):
            assert cluster.request(method, f"/repositories/{name}{route}")[0] == 404
    assert cluster.request("POST", f"{repo.route}/forks", {"path": "me/fork"})[0] == 404
    assert (
        work.try_git("ls-remote", repo.url).returncode and work.try_git("push", repo.url, "main").returncode
    )
    assert [each.id for each in cluster.client.list_repositories(search="")] == [upstream.id]
    network = upstream.network()
    assert [each["id"] for each in network["items"]] == [upstream.id] and network["bytes_saved"] == 0
    status = cluster.client.status()
    storages = *status.storages, *cluster.client.list_storages()
    assert [status.repositories, *(each.repositories for each in storages)] == [1] * 7
    figures = ("repositories", "repositories_in_trash", "webhooks_failing", "mirrors")
    assert [operator.metric(name) for name in figures] == [1, 2, 0, 0]
    assert take_backup(cluster.client, tmp_path / "backup").repositories == 1
    assert cluster.client.export_access().webhooks == []

    receiver.answer = lambda event: 200
    for each in (repo, mirror):
        cluster.client.trash.restore(each.id)
    (event,) = repo.events()
    wait_for(
        lambda: cluster.api("GET", f"{repo.route}/webhooks")["items"][0]["cursor"] == event["id"], "the event"
    )
    assert operator.metric("mirrors") == 1 and len(cluster.client.export_access().webhooks) == 1


def test_its_path_is_free_at_once_and_a_restore_takes_another(cluster, cli, pushed):
    first = pushed(cluster)
    first.trash()
    second = cluster.create(first.path)
    assert cluster.request("POST", f"/trash/{first.id}/restore")[0] == 409
    assert "already exists" in cli.refusal("trash", "restore", first.id, code=Conflict.exit_code)
    assert second.refs() == {} and first.id in in_trash(cluster)

    second.trash()
    assert [each["id"] for each in cli.json("trash", "restore", first.path)] == [second.id]
    (restored,) = cli.json("trash", "restore", first.path, "--to", f"{first.path}-old")
    assert restored["id"] == first.id and "refs/tags/v3" in Repo(cluster, restored).refs()
    second.delete()
    assert cluster.request("GET", f"/repositories/{quote(first.path, safe='')}")[0] == 404
    cluster.api("DELETE", first.route)
    cluster.client.trash.restore(first.id, f"{first.path}-older")
    assert cluster.request("GET", f"/repositories/{quote(restored['path'], safe='')}")[0] == 404


def test_permanent_skips_the_trash_and_empty_removes_from_the_disks(cluster, cli, pushed):
    skipped, emptied = pushed(cluster), pushed(cluster)
    folders = [folder for each in (skipped, emptied) for folder in each.directories().values()]
    assert cluster.request("DELETE", f"{skipped.route}?permanent=1")[0] == 400
    assert (
        cli.run("repo", "delete", skipped.path, "--permanent", "--yes")
        == f"Deleted {skipped.path} for good\n"
    )
    assert cluster.request("DELETE", f"/trash/{emptied.id}")[0] == 404 and emptied.refs()
    emptied.trash()
    assert "give --yes" in cli.try_run("trash", "empty", emptied.path).stderr and emptied.id in in_trash(
        cluster
    )
    assert cli.run("trash", "empty", emptied.path, "--yes") == "Removed 1 repository for good\n"
    assert not {skipped.id, emptied.id} & set(in_trash(cluster))
    wait_for(lambda: not any(each.exists() for each in folders), "the replicas to go")


def test_access_follows_the_path_that_it_had(cluster):
    owner = cluster.unused_path()
    repo = cluster.create(f"{owner}/app", visibility="public")
    repo.trash()

    def trash_of(pattern, access, **options):
        return Client(cluster.url, cluster.client.create_token([pattern], access, **options).token).trash

    for stranger in (trash_of("*", "write"), trash_of("other/*", "admin"), trash_of(f"*/{owner}/*", "admin")):
        assert repo.id not in [each.id for each in stranger.list()]
        for call in (stranger.get, stranger.restore, stranger.remove):
            with pytest.raises(NotFound):
                call(repo.id)
    with pytest.raises(Forbidden):
        trash_of(f"{owner}/*", "admin", refs=["agent/*"]).remove(repo.id)
    own = trash_of(f"{owner}/*", "admin")
    assert [each.id for each in own.list()] == [repo.id]
    with pytest.raises(Forbidden):
        own.restore(repo.id, "other/app")
    assert own.restore(repo.id).path == repo.path


def test_a_forks_owner_cannot_take_the_pool_over_while_its_upstream_is_in_the_trash(cluster, pushed):
    upstream = pushed(cluster, visibility="public")
    fork = upstream.fork()
    upstream.trash()
    owner = Client(cluster.url, cluster.client.create_token([fork.path], "admin").token)
    with pytest.raises(Forbidden):
        owner.set_role(fork.id, "read-write")
    cluster.client.trash.remove(upstream.id)
    assert owner.set_role(fork.id, "read-write").network.role == "read-write"


def test_a_prune_of_the_pool_keeps_what_only_the_trash_needs(cluster, pushed, work):
    upstream = pushed(cluster, visibility="public")
    fork = upstream.fork()
    refs = fork.refs()
    fork.trash()
    work.git("push", "--force", upstream.url, "v1^{}:refs/heads/main", ":refs/tags/v2", ":refs/tags/v3")
    upstream.optimize(prune=True, prune_pool=True)
    cluster.client.trash.restore(fork.id)
    assert fork.refs() == refs
    fork.fsck()


def test_a_purge_reaches_the_trash(cluster, pushed, work):
    upstream = pushed(cluster, visibility="public")
    secret = work.commit()
    work.git("push", upstream.url, "main")
    holder, clean = upstream.fork(), upstream.fork()
    for each in (upstream, clean):
        work.git("push", "--force", each.url, "main~:main")
    holder.trash()
    clean.trash()

    preview = upstream.purge(secret, dry_run=True)
    assert (preview["holders"], preview["repositories"], preview["trash"]) == ([], 1, [holder.path])
    assert upstream.purge(secret)["trash"] == [holder.path] and holder.id not in in_trash(cluster)
    assert [each.repositories for each in cluster.client.list_blocks() if each.object == secret] == [1]
    cluster.client.trash.restore(clean.id)
    assert not clean.can_fetch(secret) and not upstream.can_fetch(secret)
    clean.fsck()
    cluster.client.lift_block(secret)


def test_it_moves_with_a_drain_and_survives_the_loss_of_the_database(new_cluster, pushed):
    cluster = new_cluster()
    upstream, lone = pushed(cluster, visibility="public"), pushed(cluster)
    repos, refs = [upstream, upstream.fork(), lone], lone.refs()
    for each in repos:
        each.trash()
    items = list(cluster.client.trash.list())
    cluster.add_node()
    cluster.finish(cluster.begin(f"/storages/{cluster.nodes[0].name}/drain"))
    wait_for(lambda: not list(cluster.nodes[0].data_dir.rglob("*.git")), "the drained node to be empty")
    cluster.nodes[0].stop()

    cluster.router.stop()
    empty_the_database(cluster)
    cluster.router.start()
    wait_for(cluster.client.needs_recovery, "the router to notice")
    assert cluster.client.recover_catalog().repositories == 0
    wait_for(lambda: cluster.request("GET", "/trash")[0] == 200, "the catalog")
    assert list(cluster.client.trash.list()) == items and not list(cluster.client.list_repositories())
    for each in repos:
        cluster.client.trash.restore(each.id)
        assert each.refs() == refs and cluster.nodes[0].name not in each.info()["storages"]


def test_it_survives_a_lost_majority(new_cluster, pushed):
    cluster = new_cluster(2, router_settings={"replication_factor": 2})
    repo, (survivor, lost) = pushed(cluster), cluster.nodes
    refs = repo.refs()
    repo.settle()
    repo.trash()
    lost.kill()
    report = wait_for(
        lambda: [each for each in cluster.client.list_dataloss() if len(each.survivors) == 1], "it"
    )
    assert [each.path for each in report[0].repositories] == [f"{repo.path} (in the trash)"]
    revived = cluster.api("POST", "/dataloss/1/accept", {"storage": survivor.name, "confirm": True})
    assert (revived["repositories"], revived["lost"]) == (0, [])
    cluster.client.trash.restore(repo.id)
    assert repo.refs() == refs


def test_it_expires_and_with_no_retention_there_is_none(new_cluster, terminal):
    cluster = new_cluster(nodes=1, router_settings={"trash_retention": "1s", "replication_factor": 1})
    expiring, other = cluster.create(), cluster.create()
    (folder,) = expiring.directories().values()
    expiring.trash()
    wait_for(lambda: not folder.exists() and not in_trash(cluster), "the trash to expire")
    wait_for(lambda: "it has expired" in cluster.router.log_text(), "the router to say so")

    cluster.router.stop()
    cluster.router.configure(trash_retention="0s")
    cluster.router.start()
    said = Operator(cluster, terminal).run("repo", "delete", other.path, "--yes").stdout
    assert said == f"Deleted {other.path} for good, since the cluster keeps no trash now\n"


def test_a_node_that_is_held_back_keeps_the_way_back_open(new_cluster):
    cluster = new_cluster(
        nodes=1, node_settings={"max_format_level": 1}, router_settings={"replication_factor": 1}
    )
    cluster.create().trash()
    assert in_trash(cluster) == [] and cluster.client.get_upgrade().older_routers_can_start
    assert "deleting a repository without the trash" in cluster.router.log_text()


def test_a_node_low_on_disk_gives_up_the_oldest_trash_before_it_refuses_a_push(tmp_path, new_cluster, work):
    cluster = new_cluster(node_settings={"min_free_space": "1MiB"})
    sizes = small_disks(cluster, tmp_path)
    newer, older, repo = (cluster.create() for _ in range(3))
    for each in (older, newer):
        work.git("checkout", "--quiet", "--orphan", f"for-{each.id}")
        work.commit(data=os.urandom(4 << 20))
        work.git("push", each.url, "HEAD:refs/heads/main")
        each.settle()
        each.trash()
    for size in sizes.values():
        resize(size, 9 << 20)

    work.git("checkout", "--quiet", "--orphan", "wanted")
    work.commit(data=os.urandom(300_000))
    work.git("push", repo.url, "HEAD:refs/heads/main")
    assert in_trash(cluster) == [newer.id]
    told = [line for node in cluster.nodes for line in node.log_text().splitlines() if "oldest trash" in line]
    assert told and all(older.path in line for line in told)

    assert Lfs(repo).request("PUT", f"objects/{'a' * 64}/{50 << 20}", b"x").status == 507
    assert in_trash(cluster) == [newer.id]
    work.commit(data=os.urandom(6 << 20))
    work.git("push", repo.url, "HEAD:refs/heads/main")
    assert in_trash(cluster) == []
    work.commit(data=os.urandom(6 << 20))
    assert b"is low on disk" in work.try_git("push", repo.url, "HEAD:refs/heads/main").stderr


def test_a_push_that_fills_the_leader_does_not_send_the_lead_round_the_set(tmp_path, new_cluster, work):
    cluster = new_cluster(node_settings={"min_free_space": "1MiB"})
    sizes = small_disks(cluster, tmp_path)
    trashed, repo = cluster.create(), cluster.create()
    work.commit(data=os.urandom(4 << 20))
    work.git("push", trashed.url, "main")
    trashed.settle()
    trashed.trash()
    for size in sizes.values():
        resize(size, 6 << 20)
    work.git("checkout", "--quiet", "--orphan", "wanted")
    tip = work.commit(data=os.urandom(2 << 20))
    work.git("push", repo.url, "HEAD:refs/heads/main")
    assert (repo.refs(), in_trash(cluster)) == ({"refs/heads/main": tip}, [])


def test_a_follower_gives_up_trash_only_if_a_push_needs_it(tmp_path, new_cluster, work):
    cluster = new_cluster(node_settings={"min_free_space": "1MiB"})
    sizes = small_disks(cluster, tmp_path)
    trashed, repo = cluster.create(), cluster.create()
    work.commit(data=os.urandom(2 << 20))
    work.git("push", trashed.url, "main")
    trashed.settle()
    trashed.trash()
    first, second = (node for node in cluster.nodes if node is not cluster.leader_of(repo))
    work.git("checkout", "--quiet", "--orphan", "other")

    def push_with_little_room_on(node):
        resize(sizes[node], 3 << 20)
        work.commit(data=os.urandom(200_000))
        work.git("push", repo.url, "other:refs/heads/main")

    push_with_little_room_on(first)
    repo.optimize(prune=True)
    assert in_trash(cluster) == [trashed.id]
    push_with_little_room_on(second)
    assert in_trash(cluster) == []
