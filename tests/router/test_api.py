import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from urllib.parse import quote

import pytest

from millpond.cluster.errors import Conflict
from tests.harness.repo import Repo
from tests.harness.waiting import wait_for
from tests.router import wire

NODES = ["node-1", "node-2", "node-3"]


def refusal(cluster, method, route, body=None, **options):
    status, answer = cluster.request(method, route, body, **options)
    assert set(answer) == {"error"}, answer
    return status, answer["error"]["code"], answer["error"]["message"]


def rows_of(cluster, id):
    tables = ("repositories", "repository_assignments", "path_claims", "intents")
    return [len(cluster.sql(f"SELECT FROM {table} WHERE repository_id = $1", id)) for table in tables]


def test_a_repository_is_private_by_default_and_found_by_id_or_by_path_in_any_case(cluster):
    status, created = cluster.request("POST", "/repositories", {"path": "Api-Test/Team/App.git"})
    assert status == 201
    assert created == {
        "id": created["id"],
        "path": "Api-Test/Team/App",
        "visibility": "private",
        "default_branch": "main",
        "object_format": "sha1",
        "generation": 1,
        "storages": NODES,
        "storage_set": cluster.set_of(Repo(cluster, created)),
        "network": None,
        "quota": None,
        "partial": None,
        "protected_refs": [],
        "read_only": False,
        "accept_faults": False,
        "sync_interval": None,
        "mirror": None,
        "require_lfs_objects": False,
        "lfs_size": 0,
        "lfs_objects": 0,
        "hidden_refs": [],
        "reserved_refs": [],
        "push_rules": {},
        "pre_receive": None,
    }
    for name in (created["id"], "api-test%2Fteam%2Fapp", "API-TEST%2FTeam%2FApp.git"):
        assert cluster.api("GET", f"/repositories/{name}") == created


def test_of_racing_creates_of_one_path_one_wins(cluster):
    path = cluster.unused_path()
    with ThreadPoolExecutor(8) as pool:
        bodies = [{"path": spelling} for spelling in (path, path.upper()) * 4]
        answers = pool.map(lambda body: cluster.request("POST", "/repositories", body), bodies)
        assert sorted(status for status, _ in answers) == [201] + [409] * 7


def test_pages_list_each_repository_once_and_no_pool(cluster):
    upstream = cluster.create(visibility="public")
    made = [upstream.id, upstream.fork().id, *(cluster.create().id for _ in range(3))]
    page = cluster.api("GET", f"/repositories?limit=2&cursor={upstream.id - 1}")
    pages = [page["items"]]
    while page["next"]:
        page = cluster.api("GET", f"/repositories?limit=2&cursor={page['next']}")
        pages.append(page["items"])
    assert [[each["id"] for each in items] for items in pages] == [made[:2], made[2:4], made[4:]]
    assert pages[0][0] == upstream.info()
    assert cluster.request("GET", f"/repositories/{upstream.info()['network']['id']}")[0] == 404


def test_a_rename_frees_the_old_path_and_keeps_the_contents(cluster, work):
    repo, commit = cluster.create(), work.commit()
    work.git("push", repo.url, "main")
    old = repo.path
    repo.update(path=cluster.unused_path())
    assert repo.refs() == {"refs/heads/main": commit}
    assert cluster.request("GET", f"/repositories/{quote(old, safe='')}")[0] == 404
    assert cluster.create(old).refs() == {}


def test_a_rename_may_change_only_the_letter_case(cluster):
    repo = cluster.create()
    wanted = repo.path.upper()
    assert repo.update(path=wanted)["path"] == repo.info()["path"] == wanted
    assert repo.refs() == {}


def test_a_rename_onto_another_repository_changes_nothing(cluster):
    repo, other = cluster.create(), cluster.create()
    before = repo.info()
    status, _, message = refusal(cluster, "PATCH", repo.route, {"path": other.path, "visibility": "public"})
    assert (status, message) == (409, f"{other.path} already exists")
    assert repo.info() == repo.update() == before


def test_a_delete_leaves_no_row_and_its_id_is_never_reused(cluster):
    repo = cluster.create()
    assert cluster.request("DELETE", f"{repo.route}?permanent=true") == (204, None)
    assert rows_of(cluster, repo.id) == [0, 0, 0, 0]
    assert cluster.request("DELETE", repo.route)[0] == 404
    assert cluster.create(repo.path).id > repo.id


def test_a_pool_has_rows_from_the_first_fork_until_the_last_member_goes(cluster):
    upstream = cluster.create(visibility="public")
    with ThreadPoolExecutor(6) as pool:
        forks = list(pool.map(upstream.fork, [cluster.unused_path() for _ in range(6)]))
    (pool_id,) = {each.info()["network"]["id"] for each in (upstream, *forks)}
    members = cluster.sql("SELECT role FROM repositories WHERE network_id = $1 ORDER BY role", pool_id)
    assert [row["role"] for row in members] == ["read-only"] * 6 + ["read-write"]
    upstream.delete()
    assert rows_of(cluster, pool_id) == [1, 3, 0, 0]
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda fork: fork.delete(), forks))
    assert rows_of(cluster, pool_id) == [0, 0, 0, 0]


def test_a_push_writes_nothing_to_the_database_yet_shows_in_the_api(cluster, work):
    repo = cluster.create()
    version = "SELECT xmin::text, default_branch FROM repositories WHERE repository_id = $1"
    before = cluster.sql(version, repo.id)
    work.commit()
    work.git("push", repo.url, "main:trunk")
    assert cluster.sql(version, repo.id) == before
    assert (repo.info()["generation"], repo.info()["default_branch"]) == (2, "trunk")
    assert cluster.sql(version, repo.id)[0]["default_branch"] == "trunk"


def test_replicas_storages_and_status_describe_a_healthy_cluster(cluster):
    replicas = cluster.create().settle()
    assert [(each["storage"], each["generation"], each["pool"]) for each in replicas] == [
        (name, 1, None) for name in NODES
    ]
    wait_for(lambda: cluster.api("GET", "/status")["state"] == "healthy", "a healthy cluster")
    status = cluster.api("GET", "/status")
    count = len(cluster.sql("SELECT FROM repositories WHERE path IS NOT NULL"))
    assert status["repositories"] == count
    assert status["storage_sets"][0]["leader"] in NODES
    storages = list(cluster.client.list_storages())
    assert [(each.name, each.state, each.repositories) for each in storages] == [
        (name, "online", count) for name in NODES
    ]
    assert cluster.api("GET", "/storages?limit=1&cursor=node-1")["next"] == "node-2"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_json_saved_by_any_editor_reads_the_same(cluster, encoding):
    body = json.dumps({"path": cluster.unused_path(), "default_branch": "größe"}, ensure_ascii=False)
    assert cluster.api("POST", "/repositories", body.encode(encoding))["default_branch"] == "größe"


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (b"", "it is empty"),
        (b"{", "must be a JSON object"),
        (b"[]", "must be a JSON object"),
        (b'{"path": "\xff"}', "must be a JSON object"),
        (rb'{"path": "\ud800"}', "must be a JSON object"),
        (b"[" * 100_000, "must be a JSON object"),
        ({}, "'path' is required"),
        ({"path": 7}, "'path' is not valid"),
        ({"path": "a\0b"}, "cannot be a repository's path"),
        ({"path": "api/x"}, "clashes with the route"),
        ({"path": "ok", "visiblity": "public"}, "unknown field 'visiblity'"),
        ({"path": "ok", "visibility": "secret"}, "one of private, public"),
        ({"path": "ok", "default_branch": "a..b"}, "cannot be the default branch"),
        ({"path": "ok", "default_branch": "a\0"}, "cannot be the default branch"),
        ({"path": "ok", "default_branch": ""}, "cannot be the default branch"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_body_is_refused_with_the_reason(cluster, body, reason):
    status, code, message = refusal(cluster, "POST", "/repositories", body)
    assert (status, code) == (400, "invalid_request")
    assert reason in message
    assert cluster.sql("SELECT FROM path_claims WHERE folded_path = 'ok'") == []


@pytest.mark.parametrize(
    ("method", "route", "status"),
    [
        ("GET", "/nothing", 404),
        ("GET", "/repositories/%00", 404),
        ("GET", "/repositories/%ff%fe", 404),
        ("GET", "/repositories/%D9%A1", 404),
        ("GET", f"/repositories/{2**63}", 404),
        ("GET", "/repositories/" + "9" * 5000, 404),
        ("GET", "/repositories/x/info/refs", 404),
        ("PUT", "/repositories", 405),
        ("GET", "/repositories?limit=0", 400),
        ("GET", "/repositories?limit=1001", 400),
        ("GET", "/repositories?cursor=%00", 400),
        ("GET", f"/repositories?cursor={2**63}", 400),
    ],
    ids=lambda value: str(value)[:40],
)
def test_a_bad_url_gets_the_error_shape(cluster, method, route, status):
    assert refusal(cluster, method, route)[0] == status


def test_an_oversized_body_is_refused_by_its_limit(cluster):
    status, _, message = refusal(cluster, "POST", "/repositories", {"path": "x" * (2 << 20)})
    assert (status, message) == (413, "the request is larger than the limit of 1 MiB (max_json_size)")


def test_the_admin_token_cannot_register_a_storage(cluster):
    reply = wire.send(cluster.router, "POST", "/api/internal/v1/announce", b"", wire.bearer(cluster.token))
    assert reply.status == 401


def test_a_create_or_a_fork_repeated_with_its_key_gets_the_same_repository(cluster):
    parent, client = cluster.create(), cluster.client
    for make in (client.create_repository, partial(client.fork_repository, parent.id)):
        path = cluster.unused_path()
        with ThreadPoolExecutor(4) as pool:
            tries = [pool.submit(make, path, idempotency_key="größe 1") for _ in range(4)]
        assert len({each.result().id for each in tries}) == 1
        for other in ({}, {"idempotency_key": "2"}, {"idempotency_key": "größe 1", "visibility": "public"}):
            with pytest.raises(Conflict, match="already exists"):
                make(path, **other)
        client.delete_repository(path)
        assert make(path, idempotency_key="größe 1").id > tries[0].result().id


def test_a_move_to_where_it_is_already_can_be_repeated(cluster):
    repo = cluster.create()
    before = repo.info()
    assert repo.move(*cluster.nodes) == repo.move(*cluster.nodes) == before


def test_a_search_takes_its_text_literally(cluster):
    for path in ("Search/a_b", "search/axb"):
        cluster.create(path)
    found = {
        text: [r.path for r in cluster.client.list_repositories(search=text)] for text in ("H/A_", "%", "\0")
    }
    assert found == {"H/A_": ["Search/a_b"], "%": [], "\0": []}
