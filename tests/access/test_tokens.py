"""A token does what its scope says, and no more."""

import hashlib
import time
from datetime import UTC, datetime, timedelta

import pytest

from millpond.cluster.errors import Forbidden, NotFound, Unauthenticated
from millpond.cluster.rpc import calls as routes
from millpond.cluster.rpc import messages as m
from millpond.router.access.grants import Grant, parse_pattern
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to
from tests.router import wire


@pytest.mark.parametrize(
    ("pattern", "inside", "outside"),
    [
        ("acme/*", ["acme/app", "ACME/team/app"], ["acme", "acme2/app", "x/acme/app"]),
        ("Acme/App.git", ["acme/app"], ["acme/app2", "acme/app/x"]),
        ("*/a.b", ["x/a.b"], ["x/a-b"]),
        ("*a" * 200 + "b", [], ["a" * 1000]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_patterns(pattern, inside, outside):
    grant = Grant("", "read", (parse_pattern(pattern),))
    assert [path for path in inside + outside if grant.allows("read", path)] == inside


def test_git_follows_the_scope(cluster, holder, team, work):
    repo, public = cluster.create(f"{team}/app"), cluster.create(visibility="public")
    reader, writer = holder(cluster, "read", f"{team}/*"), holder(cluster, "write", f"{team}/*")
    commit = work.commit()
    work.git("push", writer.url(repo.path), "main")
    assert commit in work.git("ls-remote", reader.url(repo.path))
    refused = work.try_git("push", reader.url(repo.path), "main:other").stderr.decode()
    assert f"remote: this needs write access to {repo.path}, and the token has read access" in refused
    assert b"403" in work.try_git("push", writer.url(public.path), "main").stderr
    target, body = f"/{repo.path}/git-receive-pack", wire.push_body(work, "refs/heads/other")
    assert wire.send(cluster.router, "POST", target, body, wire.bearer(reader.token)).status == 403
    assert (list(repo.refs()), public.refs()) == (["refs/heads/main"], {})


def test_a_private_repository_looks_like_a_missing_one(cluster, holder, team):
    outsider, path = holder(cluster, "admin", "elsewhere/*"), f"{team}/secret"
    own, route = outsider.client.create_repository(f"elsewhere/{team}"), f"/repositories/{team}%2Fsecret"
    calls = [
        (method.upper(), template.replace("/api/v1/repositories/{repo}", route))
        for template, operations in cluster.api("GET", "/openapi.json")["paths"].items()
        for method in operations
        if template.count("{") == 1 and "{repo}" in template
    ]
    assert len(calls) >= 11

    def answers():
        git = [
            wire.advertise(cluster.router, path, wire.basic(outsider.token), service)
            for service in ("git-upload-pack", "git-receive-pack")
        ]
        joined = outsider.request("PUT", f"/repositories/{own.id}/network", {"member": path})
        return [joined, *(outsider.request(*call) for call in calls), *((r.status, r.body) for r in git)]

    missing = answers()
    cluster.create(path).refs()
    assert answers() == missing
    assert {status for status, _ in missing} == {404}


def test_lists_leave_out_what_the_token_cannot_read(cluster, holder, team, work):
    upstream = cluster.create(f"{team}/public", visibility="public")
    hidden, own = (upstream.fork(f"{team}/{name}", visibility="private") for name in ("myxfork", "my_fork"))
    reader = holder(cluster, "read", f"{team}/my_*")
    before = reader.client.get_network(upstream.id)
    work.commit()
    work.git("push", hidden.url, "main")
    assert reader.client.get_network(upstream.id) == before
    listed = reader.client.list_repositories(search=f"{team}/", page_size=1)
    assert [each.id for each in listed] == [each.id for each in before.items] == [upstream.id, own.id]
    assert reader.request("GET", f"/repositories?search={team}/myx") == (200, {"items": [], "next": None})


def test_one_that_has_turned_private_is_hidden_before_the_catalog_knows(cluster, holder, team):
    repo, outsider = (
        cluster.create(f"{team}/app", visibility="public"),
        holder(cluster, "write", "elsewhere/*"),
    )
    repo.fork()
    turn = m.OperationRequest(route_to(repo).set_id, team, m.Configure(repo.id, visibility="private"))
    Direct(cluster, cluster.leader_of(repo)).call(routes.OPERATE, turn)
    for attempt in (
        lambda: outsider.client.fork_repository(repo.id, f"elsewhere/{team}"),
        lambda: outsider.client.get_network(repo.id),
        lambda: outsider.client.get_repository(repo.id),
    ):
        assert cluster.sql(
            "SELECT FROM repositories WHERE repository_id = $1 AND visibility = 'public'", repo.id
        )
        with pytest.raises(NotFound):
            attempt()


def test_a_fork_needs_to_read_its_source_and_write_its_target(cluster, holder, team):
    private, public = cluster.create(f"{team}/app"), cluster.create(visibility="public")
    writer = holder(cluster, "write", f"{team}/mine/*")
    assert writer.client.fork_repository(public.id, f"{team}/mine/fork").visibility == "public"
    with pytest.raises(NotFound):
        writer.client.fork_repository(private.id, f"{team}/mine/stolen")
    with pytest.raises(Forbidden):
        writer.client.fork_repository(public.id, f"{team}/theirs")
    with pytest.raises(Forbidden):
        holder(cluster, "read", "*").client.fork_repository(private.id, f"{team}/mine/copy")


def test_joining_and_changing_a_role_need_admin_over_the_network(cluster, holder, team):
    upstream = cluster.create(f"{team}/up/app", visibility="public")
    fork, lone = upstream.fork(f"{team}/me/fork"), cluster.create(f"{team}/me/lone")
    writer, own_admin = holder(cluster, "write", "*"), holder(cluster, "admin", f"{team}/me/*")
    for caller in (writer, own_admin):
        assert caller.status("PUT", f"{lone.route}/network", {"member": upstream.path}) == 403
        assert caller.status("PUT", f"{fork.route}/network", {"role": "read-write"}) == 403
        assert (
            caller.status("PUT", f"{lone.route}/network", {"member": fork.path, "role": "read-write"}) == 403
        )
    admin = holder(cluster, "admin", f"{team}/*").client
    assert admin.set_role(fork.id, "read-write").network.role == "read-write"
    assert admin.join_network(lone.id, upstream.id).network.role == "read-only"


def test_the_admin_of_some_repositories_is_not_the_admin_of_the_cluster(cluster, holder, team):
    admin, repo = holder(cluster, "admin", f"{team}/*"), cluster.create(f"{team}/app")
    assert admin.status("PATCH", repo.route, {"path": "elsewhere/app"}) == 403
    assert admin.status("PATCH", repo.route, {"quota": None}) == 403
    assert admin.client.wait_for_job(admin.client.verify_repository(repo.id)).state == "done"
    others = cluster.finish(cluster.begin(f"{cluster.create().route}/verify"))
    assert (
        admin.status("GET", f"/jobs/{others['id']}")
        == admin.status("POST", f"/jobs/{others['id']}/cancel")
        == 404
    )
    assert admin.status("DELETE", repo.route) == 204


def test_only_a_digest_is_stored_and_the_token_is_shown_once(cluster, holder):
    made = holder(cluster, "read", "a/*", name="for the ci")
    (row,) = cluster.sql("SELECT digest, tokens::text AS whole FROM tokens WHERE token_id = $1", made.id)
    assert row["digest"] == hashlib.sha256(made.token.encode()).digest()
    assert made.status("GET", "/repositories") == 200
    assert cluster.request("DELETE", f"/tokens/{made.token}")[0] == 404
    shown = [row["whole"], str(cluster.api("GET", "/tokens?limit=1000")), str(cluster.api("GET", "/audit"))]
    assert all("for the ci" in text and made.token not in text for text in shown)
    assert not any(made.token in daemon.log_text() for daemon in cluster.daemons)


def test_a_token_expires(cluster, holder):
    wished = datetime.now(UTC) + timedelta(hours=1)
    brief = holder(cluster, "read", "*", expires_at=wished)
    assert brief.status("GET", "/repositories?limit=1") == 200
    # Through the API, so near an end could pass before the token is made.
    ((expires_at,),) = cluster.sql(
        "UPDATE tokens SET expires_at = now() + '1 second' WHERE token_id = $1 AND expires_at = $2"
        " RETURNING expires_at",
        brief.id,
        wished,
    )
    wait_for(lambda: brief.status("GET", "/repositories?limit=1") == 401, "the token to expire")
    assert datetime.now(UTC) >= expires_at
    with pytest.raises(Unauthenticated, match="has expired"):
        brief.client.get_repository(1)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"repositories": []}, "'repositories' is not valid"),
        ({"repositories": [7]}, "'repositories[0]' is not valid"),
        ({"repositories": ["a/[bc]"]}, "'a/[bc]' is not a pattern"),
        ({"access": "root"}, "one of admin, read, write"),
        ({"expires_at": "2001-01-01T00:00:00Z"}, "must be in the future"),
        ({"expires_at": "9999-12-31T23:59:59-23:00"}, "before the year"),
        ({"expires_at": "2999-01-01T00:00:00"}, "timezone"),
        ({"name": "a\0"}, "one line of text"),
    ],
)
def test_a_bad_wish_for_a_token(cluster, fields, reason):
    status, answer = cluster.request("POST", "/tokens", {"repositories": ["*"], "access": "read"} | fields)
    assert status == 400
    assert reason in answer["error"]["message"]


def test_another_router_refuses_a_revoked_token_a_second_later(new_cluster, holder):
    cluster = new_cluster(1)
    other, repo = cluster.add_router(), cluster.create()

    def status(token):
        return wire.advertise(other, repo.path, wire.bearer(token.token)).status

    revoked, while_frozen, kept = tokens = [holder(cluster, "read", "*") for _ in range(3)]
    assert list(map(status, tokens)) == [200] * 3
    for token in (revoked, while_frozen):
        if token is while_frozen:
            other.pause()
        cluster.client.revoke_token(token.id)
        deadline = time.monotonic() + 1
        assert token.status("GET", "/repositories") == 401
        # The promise is about a length of time.
        wait_for(lambda deadline=deadline: time.monotonic() > deadline, "a second to pass")
        other.resume()
        assert (status(token), status(kept)) == (401, 200)


def test_a_call_that_holds_back_its_body_does_not_outlive_its_token(cluster, holder):
    doomed, body = holder(cluster, "admin", "*"), b'{"repositories": ["*"], "access": "admin"}'
    headers = wire.bearer(doomed.token) | {"Content-Length": len(body), "Expect": "100-continue"}
    assert doomed.status("GET", "/status") == 200
    with wire.connect(cluster.router) as connection:
        connection.request("POST", "/api/v1/tokens", body[:1], headers)
        assert connection.sock.recv(100).startswith(b"HTTP/1.1 100")
        cluster.client.revoke_token(doomed.id)
        deadline = time.monotonic() + 1
        wait_for(lambda: time.monotonic() > deadline, "a second to pass")
        connection.send(body[1:])
        assert wire.reply(connection).status == 401
