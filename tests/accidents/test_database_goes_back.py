"""An old dump is restored, or a standby that lagged is promoted."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import pytest

from millpond.errors import CatalogLost, OutcomeUnknown
from millpond.router.catalog import watermarks
from tests.accidents.steps import (
    at,
    dump,
    empty_the_database,
    listing,
    load,
    restore,
    stopped,
    wait_for_listing,
    wait_for_refusal,
)
from tests.database.servers import Server, with_hosts
from tests.harness import disks
from tests.harness.git import try_git
from tests.harness.repo import Repo
from tests.harness.waiting import wait_for
from tests.networks.steps import push_commit

SINGLE_COPIES = {"replication_factor": 1}
_NUMBERED = {
    "repositories": "repository_id",
    "tokens": "token_id",
    "webhooks": "webhook_id",
    "jobs": "job_id",
    "audit_records": "record_id",
    "storage_sets": "set_id",
}


def highest_ids(cluster):
    return {table: cluster.sql(f"SELECT max({id}) FROM {table}")[0][0] for table, id in _NUMBERED.items()}


def add_webhook(repo):
    return repo.cluster.api("POST", f"{repo.route}/webhooks", {"url": "http://127.0.0.1:1/never-called"})


def other_node(repo):
    return next(node for node in repo.cluster.nodes if node not in repo.nodes())


def is_warned(cluster):
    return cluster.sql("SELECT went_back_at FROM catalog_state")[0][0] is not None


def test_every_sequence_is_moved_on(cluster):
    names = cluster.sql("SELECT sequencename FROM pg_sequences ORDER BY 1")
    assert tuple(name for (name,) in names) == watermarks.SEQUENCES


@pytest.mark.parametrize("routers", ["running", "killed"])
def test_the_catalog_catches_up_by_itself(new_cluster, work, routers):
    cluster = new_cluster(2, router_settings=SINGLE_COPIES)
    second = cluster.add_router()
    kept, deleted, moved, left, right, hidden = (cluster.create(visibility="public") for _ in range(6))
    leaver = kept.fork()
    token, hook = cluster.client.create_token(["*"], "read"), add_webhook(left)
    earlier = dump(cluster)

    newer = cluster.create()
    commit = push_commit(newer, work)
    push_commit(moved, work)
    fork = moved.fork()
    moved.move(other_node(moved))
    deleted.delete()
    reborn = cluster.create(deleted.path)
    paths = left.path, right.path
    left.update(path="swap/space")
    right.update(path=paths[0])
    left.update(path=paths[1])
    hidden.update(visibility="private")
    leaver.leave()
    cluster.create().delete()
    cluster.client.create_token(["*"], "read")
    add_webhook(right)
    cluster.add_node()
    newer.move(*cluster.nodes[1:])
    disks.wait_until_disks_match_the_catalog(cluster)
    expected, highest = listing(cluster), highest_ids(cluster)

    with stopped(*cluster.routers) if routers == "killed" else ExitStack():
        restore(cluster, earlier)
    for router in cluster.routers:
        wait_for_listing(cluster, expected, router=router)

    assert newer.refs() == {"refs/heads/main": commit}
    assert reborn.info()["id"] == reborn.id and cluster.request("GET", deleted.route)[0] == 404
    assert try_git(work.path, "ls-remote", hidden.anonymous_url).returncode != 0
    push_commit(fork, work)
    assert cluster.request("GET", kept.route, token=token.token, router=second)[0] == 200
    assert [each["id"] for each in cluster.api("GET", f"{left.route}/webhooks")["items"]] == [hook["id"]]

    made = cluster.create()
    new_ids = {
        "repositories": made.id,
        "tokens": cluster.client.create_token(["*"], "read").id,
        "webhooks": add_webhook(made)["id"],
        "jobs": cluster.finish(made.begin_move(*cluster.nodes))["id"],
        "audit_records": next(cluster.client.list_audit_records()).id,
        "storage_sets": highest_ids(cluster)["storage_sets"],
    }
    assert [table for table, id in new_ids.items() if id <= highest[table]] == []
    disks.wait_until_disks_match_the_catalog(cluster)


def test_creates_that_race_the_restore_never_get_another_repository(new_cluster):
    cluster = new_cluster(1)
    cluster.add_router()
    cluster.create()
    earlier = dump(cluster)
    secrets = [cluster.create() for _ in range(4)]
    expected = listing(cluster)

    def create(number):
        def attempt():
            body, router = {"path": f"raced/{number}"}, cluster.routers[number % 2]
            # A 503 may leave the outcome unknown, and then only the key makes the repeat safe.
            status, answer = cluster.request(
                "POST", "/repositories", body, router=router, idempotency_key="k"
            )
            assert status in (201, 503), answer
            return status == 201 and answer

        return wait_for(attempt, "a create to succeed")

    empty_the_database(cluster)
    with ThreadPoolExecutor(4) as threads:
        answers = threads.map(create, range(4))
        load(cluster, earlier)
        made = {each["path"]: each for each in answers}
    assert sorted(made) == [f"raced/{number}" for number in range(4)]
    assert min(each["id"] for each in made.values()) > secrets[-1].id
    wait_for_listing(cluster, expected | made)


def give_out_again(repo):
    """As a restore does that the router has not noticed yet."""
    repo.cluster.sql("SELECT setval('repository_ids', $1, false)", repo.id)


def test_a_create_with_an_id_that_is_in_use_is_refused_and_undone(new_cluster):
    cluster = new_cluster(1)
    client, other = cluster.client, cluster.create()
    give_out_again(other)
    with pytest.raises(CatalogLost, match="gave out an id that is in use"):
        client.create_repository("acme/new")
    assert client.create_repository("acme/new").id > other.id

    # A router that takes the intent over cannot know how far the first got, but the refusal settles that.
    give_out_again(other)
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("intent-recorded") as failpoint:
        first = thread.submit(client.create_repository, "acme/next")
        failpoint.wait_reached()
        cluster.router.kill()
    assert isinstance(first.exception(), OutcomeUnknown)
    cluster.router.start()
    wait_for(lambda: not cluster.sql("SELECT * FROM intents"), "the intent to be undone")
    cluster.sql("SELECT setval('repository_ids', 100)")
    assert cluster.create("acme/next").id == 101
    other.delete()


def test_the_repeat_of_a_create_with_an_id_that_is_in_use_gets_a_repository_of_its_own(new_cluster):
    cluster = new_cluster(1)
    other = cluster.create()
    give_out_again(other)
    create = partial(cluster.client.create_repository, "acme/new", idempotency_key="k")
    with ThreadPoolExecutor(2) as threads:
        with cluster.failpoint("intent-recorded") as recorded:
            first = threads.submit(create)
            recorded.wait_reached()
            with cluster.failpoint("intent-waiting") as waiting:
                repeat = threads.submit(create)
                wait_for(lambda: waiting.reached() or repeat.done(), "the repeat to find the first try")
                recorded.open()
                assert isinstance(first.exception(), CatalogLost)
        assert repeat.result().path == "acme/new"
    assert repeat.result().id > other.id


def test_a_revoked_token_that_is_back_is_warned_of_until_that_is_acknowledged(new_cluster, terminal):
    cluster = new_cluster(1)
    repo, token = cluster.create(), cluster.client.create_token(["*"], "read")
    earlier = dump(cluster, "--clean", "--if-exists")
    cluster.client.revoke_token(token.id)
    assert not is_warned(cluster)
    with stopped(*cluster.daemons):
        load(cluster, earlier)
    wait_for(lambda: is_warned(cluster), "the router to notice")
    assert cluster.request("GET", repo.route, token=token.token)[0] == 200

    with stopped(cluster.router):
        pass
    wait_for(lambda: "revoked" in terminal.try_run("status", env=at(cluster)).stdout, "the warning")
    terminal.run("acknowledge-restore", env=at(cluster))
    assert "revoked" not in terminal.try_run("status", env=at(cluster)).stdout


def test_a_move_or_a_delete_that_the_dump_shows_unfinished_is_not_done_again(new_cluster, work):
    cluster = new_cluster(2, router_settings=SINGLE_COPIES)
    repo = cluster.create()
    (home,), away = repo.nodes(), other_node(repo)
    with cluster.failpoint("move-handed-off") as failpoint:
        job = repo.begin_move(away)
        failpoint.wait_reached()
        earlier = dump(cluster)
    cluster.finish(job)
    repo.move(home)
    commit = push_commit(repo, work)
    disks.wait_until_disks_match_the_catalog(cluster)
    expected = listing(cluster)

    with stopped(cluster.router):
        restore(cluster, earlier)
    wait_for_listing(cluster, expected)
    assert "went back in time" in cluster.finish(job, "failed")["error"]["message"]
    assert repo.refs() == {"refs/heads/main": commit}
    disks.wait_until_disks_match_the_catalog(cluster)


def test_nothing_is_created_or_backed_up_while_a_set_cannot_be_read(new_cluster, work, terminal, tmp_path):
    cluster = new_cluster(2, router_settings=SINGLE_COPIES)
    older = cluster.create()
    earlier = dump(cluster)
    newer, node = cluster.create(), other_node(older)
    newer.move(node)
    push_commit(newer, work)
    terminal.run("backup", tmp_path / "backups", env=at(cluster))
    expected, backups = listing(cluster), terminal.json("backup", tmp_path / "backups", "--list")

    with stopped(node):
        with stopped(cluster.router):
            restore(cluster, earlier)
        wait_for_refusal(cluster, f"Start {node.name}")
        result = terminal.try_run("backup", tmp_path / "backups", "--keep", 1, env=at(cluster))
        assert result.returncode != 0 and "gone back in time" in result.stderr
        assert terminal.json("backup", tmp_path / "backups", "--list") == backups
        assert b"gone back in time" in try_git(work.path, "ls-remote", newer.url).stderr
        assert cluster.client.status().state == "unavailable"
        push_commit(older, work)
        expected[older.path]["generation"] += 1
    wait_for_listing(cluster, expected)


def test_a_difference_that_either_side_could_have_caused_waits_for_an_operator(
    new_cluster, terminal, tmp_path
):
    cluster = new_cluster(1)
    forgotten, _ = cluster.create(), cluster.create()
    expected = listing(cluster)
    cluster.sql("DELETE FROM repositories WHERE repository_id = $1", forgotten.id)
    wait_for(lambda: cluster.request("GET", "/identity")[0] == 503, "the difference to be noticed")
    assert cluster.client.status().state != "healthy"
    refusal = terminal.try_run("backup", tmp_path / "backups", env=at(cluster)).stderr
    assert forgotten.path in refusal and "millpond recover-catalog" in refusal

    assert cluster.api("POST", "/recover-catalog")["repositories"] == 1
    assert listing(cluster) == expected
    wait_for(lambda: cluster.client.status().state == "healthy", "a healthy cluster")
    terminal.run("backup", tmp_path / "backups", env=at(cluster))


def test_a_standby_that_lagged_is_promoted(new_cluster, database_server, ports, tmp_path_factory, work):
    cluster = new_cluster(1)
    cluster.create()
    folder, name = tmp_path_factory.mktemp("servers"), cluster.database_url.rpartition("/")[2]
    with ExitStack() as stack:
        primary = Server(folder / "primary", ports.claim(), database_server.postgres.url())
        stack.callback(primary.stop)
        primary.start()
        primary.promote()
        standby = Server(folder / "standby", ports.claim(), primary.url)
        stack.callback(standby.stop)
        url = f"{primary.url.rpartition('/')[0]}/{name}"
        with stopped(cluster.router):
            cluster.router.configure(database_url=with_hosts(url, primary.address, standby.address))
        cluster.wait_until_ready()

        newer = cluster.create()
        commit, expected = push_commit(newer, work), listing(cluster)
        primary.stop()
        standby.start()
        standby.promote()
        wait_for_listing(cluster, expected)
        assert Repo(cluster, expected[newer.path]).refs() == {"refs/heads/main": commit}
        assert cluster.create().id > newer.id


def test_no_id_is_given_out_before_a_node_has_answered(new_cluster, work):
    cluster = new_cluster(1)
    cluster.create()
    earlier = dump(cluster)
    newer, token = cluster.create(), cluster.client.create_token(["*"], "read")
    expected = listing(cluster)
    assert cluster.router.stop() == 0

    with stopped(*cluster.nodes):
        restore(cluster, earlier)
        cluster.router.start()
        wish = {"repositories": ["*"], "access": "read"}
        for call in (("POST", "/tokens", wish), ("GET", newer.route), ("GET", "/identity")):
            wait_for_refusal(cluster, "start the nodes", *call)
        assert b"503" in try_git(work.path, "ls-remote", newer.url).stderr
    wait_for_listing(cluster, expected)
    assert cluster.client.create_token(["*"], "read").id > token.id


def test_a_private_repository_and_a_missing_one_look_alike_during_a_recovery(new_cluster, work):
    cluster = new_cluster(2, router_settings=SINGLE_COPIES)
    private, stranger = cluster.create(), cluster.client.create_token(["other/*"], "read")
    earlier = dump(cluster)
    cluster.create().move(node := other_node(private))
    node.kill()
    with stopped(cluster.router):
        restore(cluster, earlier)
    wait_for_refusal(cluster, f"Start {node.name}")

    url = private.url.replace(cluster.token, stranger.token)
    for each in (url.replace(private.path, "no/such"), url):
        assert b"gone back in time" in try_git(work.path, "ls-remote", each).stderr


def test_a_set_that_was_retired_just_before_the_database_went_back_stays_retired(new_cluster):
    cluster = new_cluster(2, router_settings=SINGLE_COPIES)
    repo = cluster.create()
    (node,), set_id = repo.nodes(), cluster.set_of(repo)
    repo.move(other_node(repo))
    script = dump(cluster)
    # The router's next round would send the nodes a watermark.
    with cluster.failpoint("catalog-checked") as failpoint:
        failpoint.wait_reached()
        cluster.api("POST", f"/storages/{node.name}/drain")
        wait_for(lambda: not (node.data_dir / f"sets/{set_id}").exists(), "the node to drop the set")
        restore(cluster, script)
    wait_for(partial(is_warned, cluster), "the router to notice")
    assert cluster.sql("SELECT FROM storage_sets WHERE set_id = $1 AND retired_at IS NOT NULL", set_id)
    cluster.wait_until_ready()
    assert node.log_text().count("joining a storage set") == 1


def test_a_node_keeps_a_retired_sets_log_until_its_watermark_lists_the_retirement(new_cluster):
    cluster = new_cluster(2, router_settings=SINGLE_COPIES)
    repo = cluster.create()
    (node,), set_id = repo.nodes(), cluster.set_of(repo)
    repo.move(other_node(repo))
    log = node.data_dir / f"sets/{set_id}/log"
    with (
        cluster.failpoint("catalog-checked") as checked,
        cluster.failpoint("supervising") as supervising,
        cluster.failpoint("set-retired") as retired,
    ):
        checked.wait_reached()
        supervising.wait_reached()
        cluster.begin(f"/storages/{node.name}/drain")
        retired.wait_reached()
        with cluster.failpoint("topology-applied", node) as applied:
            applied.wait_reached()
            assert log.exists()
    wait_for(lambda: not log.exists(), "the node to drop the set")


def test_a_retirement_reaches_the_watermark_although_a_later_change_committed_first(new_cluster):
    cluster = new_cluster(2, router_settings=SINGLE_COPIES)
    repo = cluster.create()
    (node,), set_id = repo.nodes(), cluster.set_of(repo)
    repo.move(other_node(repo))
    # The retirement then adds no change above the latest, as if it had taken its number earlier.
    cluster.sql("ALTER TABLE storage_sets DISABLE TRIGGER note_change")
    with cluster.failpoint("set-retired") as retired:
        retired.wait_reached()
        cluster.router.kill()
    cluster.router.start()
    wait_for(lambda: not (node.data_dir / f"sets/{set_id}").exists(), "the node to drop the set")


def test_a_storage_that_is_removed_as_soon_as_it_is_back_drops_the_sets_retired_meanwhile(new_cluster):
    cluster = new_cluster()
    repo, (*others, node) = cluster.create(), cluster.nodes
    folder = node.data_dir / f"sets/{cluster.set_of(repo)}"
    repo.move(*others)
    node.stop()
    cluster.finish(cluster.begin(f"/storages/{node.name}/drain"))
    with cluster.failpoint("catalog-checked") as checked, cluster.failpoint("supervising") as supervising:
        checked.wait_reached()
        supervising.wait_reached()
        node.start()
        cluster.client.remove_storage(node.name)
    assert not folder.exists()
