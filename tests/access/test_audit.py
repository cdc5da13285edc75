"""Admin actions leave a record."""

from concurrent.futures import ThreadPoolExecutor
from itertools import islice

from tests.harness.waiting import wait_for
from tests.router import wire


def latest(cluster, count):
    return list(islice(cluster.client.list_audit_records(page_size=2), count))[::-1]


def latest_ended(cluster, count):
    """An answer waits only so long for its status to be recorded."""
    wait_for(lambda: all(each.status for each in latest(cluster, count)), "the statuses to be recorded")
    return latest(cluster, count)


def test_what_was_done_and_what_was_refused(cluster, holder, team):
    writer, path = holder(cluster, "write", f"{team}/*"), f"{team}/app"
    made = writer.client.create_repository(path)
    writer.client.get_repository(path)
    assert writer.status("DELETE", f"/repositories/{made.id}") == 403
    assert cluster.request("PATCH", f"/repositories/{made.id}", {"default_branch": "a\0"})[0] == 400
    reply = wire.send(
        cluster.router, "DELETE", f"/api/v1/repositories/{made.id}", None, wire.bearer(cluster.token)
    )
    records, actor = latest_ended(cluster, 5), f"token {writer.id}"
    assert [(r.actor, r.action, r.subject, r.status, r.request) for r in records] == [
        ("admin", "create_token", str(writer.id), 201, {"repositories": [f"{team}/*"], "access": "write"}),
        (actor, "create_repository", path, 201, {"path": path}),
        (actor, "delete_repository", str(made.id), 403, None),
        ("admin", "update_repository", path, 400, {"default_branch": "a\0"}),
        ("admin", "delete_repository", path, 204, None),
    ]
    assert (records[-1].address, records[-1].request_id) == ("127.0.0.1", reply.headers["X-Request-Id"])


def test_the_record_comes_before_the_action(cluster):
    repo = cluster.create()
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("intent-recorded") as failpoint:
        thread.submit(repo.delete)
        failpoint.wait_reached()
        (record,) = latest(cluster, 1)
    assert (record.action, record.subject, record.status) == ("delete_repository", repo.path, None)


def test_a_read_that_is_forbidden_is_recorded_too(cluster, holder):
    assert holder(cluster, "read", "*").status("GET", "/tokens") == 403
    assert [(each.action, each.status) for each in latest_ended(cluster, 1)] == [("list_tokens", 403)]
