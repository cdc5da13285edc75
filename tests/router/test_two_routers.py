"""A router holds nothing that another could not take over."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from tests.harness.repo import Repo
from tests.harness.waiting import wait_for
from tests.router import wire


@pytest.fixture(scope="module")
def lasting_cluster(running_cluster):
    with running_cluster() as cluster:
        cluster.add_router()
        yield cluster


@pytest.fixture
def second(own):
    return own.routers[1]


def intents(own):
    return own.sql("SELECT * FROM intents")


def settle(own):
    wait_for(lambda: not intents(own), "the intents to be finished")


def find(own, path):
    status, answer = own.request("GET", "/repositories/" + path.replace("/", "%2F"))
    assert status in (200, 404), answer
    return Repo(own, answer) if status == 200 else None


@contextmanager
def asking(own, router, method, route, body=None):
    """Send a request and leave its answer unread."""
    with wire.connect(router) as connection:
        connection.request(method, "/api/v1" + route, json.dumps(body), wire.bearer(own.token))
        yield connection


def test_a_route_to_a_deleted_repository_leads_to_its_successor(own, second, work):
    old, commit = own.create(), work.commit()
    work.git("ls-remote", wire.url_at(second, old))
    old.delete()
    new = own.create(old.path)
    target = f"/{new.path}/git-receive-pack"
    reply = wire.send(second, "POST", target, wire.push_body(work), wire.bearer(own.token))
    assert b"ok refs/heads/main" in reply.body
    assert new.refs() == {"refs/heads/main": commit}


def test_a_rename_shows_on_the_other_router_at_once(own, second):
    repo, token = own.create(), wire.bearer(own.token)
    old = repo.path
    assert wire.advertise(second, old, token).status == 200
    repo.update(path=own.unused_path())
    assert wire.advertise(second, old, token | wire.GIT_ITSELF).status == 302
    assert wire.advertise(second, repo.path, token).status == 200


def test_visibility_shows_on_the_other_router_at_once_both_ways(own, second):
    repo = own.create()
    assert wire.advertise(second, repo.path).status == 401
    repo.update(visibility="public")
    assert wire.advertise(second, repo.path).status == 200
    repo.update(visibility="private")
    assert wire.advertise(second, repo.path).status == 401


def test_a_read_waits_out_a_rename_that_is_in_flight(own, second):
    repo, path, token = own.create(), own.unused_path(), wire.bearer(own.token)
    with ThreadPoolExecutor(2) as pool, own.failpoint("intent-logged") as failpoint:
        rename = pool.submit(repo.update, path=path)
        failpoint.wait_reached()
        read = pool.submit(wire.advertise, second, repo.path, token | wire.GIT_ITSELF)
        with pytest.raises(TimeoutError):
            read.result(timeout=0.3)
    assert rename.result()["path"] == path
    assert read.result().status == 302 and f"/{path}.git/" in read.result().headers["Location"]


@pytest.mark.parametrize("point", ["intent-recorded", "intent-logged", "intent-finished"])
def test_the_other_router_finishes_what_a_killed_one_began(own, second, point):
    parent, renamed, doomed = (own.create(visibility="public") for _ in range(3))
    created, forked, new_name = (own.unused_path() for _ in range(3))
    with own.failpoint(point) as failpoint, ExitStack() as stack:
        for request in [
            ("POST", "/repositories", {"path": created}),
            ("POST", f"{parent.route}/forks", {"path": forked}),
            ("PATCH", renamed.route, {"path": new_name}),
            ("DELETE", doomed.route),
        ]:
            stack.enter_context(asking(own, second, *request))
        failpoint.wait_reached()

        def all_at_the_gate():
            if point == "intent-finished":
                return all(find(own, path) for path in (created, forked, new_name)) and not find(
                    own, doomed.path
                )
            return len(intents(own)) == 4

        wait_for(all_at_the_gate, "all four to be under way")
        second.kill()
    settle(own)
    assert find(own, created).refs() == find(own, forked).refs() == find(own, new_name).refs() == {}
    assert find(own, forked).info()["network"]["id"] == parent.info()["network"]["id"]
    assert find(own, new_name).id == renamed.id
    assert own.create(renamed.path).id > doomed.id
    assert own.create(doomed.path).id > doomed.id


def test_an_intent_survives_the_death_of_the_router_that_took_it_over(own, second):
    path = own.unused_path()
    with own.failpoint("intent-taken-over") as takeover:
        with (
            own.failpoint("intent-recorded") as failpoint,
            asking(own, second, "POST", "/repositories", {"path": path}),
        ):
            failpoint.wait_reached()
            second.kill()
        takeover.wait_reached()
        own.router.kill()
    own.router.start()
    settle(own)
    assert find(own, path).refs() == {}
    assert "taking over an intent, because its router is gone" in own.router.log_text()


def test_a_repository_being_created_is_invisible_but_holds_its_path(own, second):
    path = own.unused_path()
    with (
        own.failpoint("intent-logged") as failpoint,
        asking(own, second, "POST", "/repositories", {"path": path}),
    ):
        failpoint.wait_reached()
        assert find(own, path) is None
        assert path not in [each.path for each in own.client.list_repositories()]
        status, answer = own.request("POST", "/repositories", {"path": path.upper()})
        assert status == 409
        assert "being created" in answer["error"]["message"]
    # The client has hung up by now, and that stops nothing.
    wait_for(lambda: find(own, path), "the create to be finished")


def test_a_second_change_waits_for_the_first(own, second):
    repo, (first, last) = own.create(), (own.unused_path(), own.unused_path())
    with ThreadPoolExecutor(2) as pool, own.failpoint("intent-recorded") as failpoint:
        earlier = pool.submit(own.api, "PATCH", repo.route, {"path": first})
        failpoint.wait_reached()
        with own.failpoint("intent-waiting") as queue:
            later = pool.submit(own.api, "PATCH", repo.route, {"path": last}, router=second)
            queue.wait_reached()
            assert len(intents(own)) == 1
            failpoint.open()
            earlier.result()
    assert later.result()["generation"] == earlier.result()["generation"] + 1
    assert find(own, last).refs() == {}


def test_a_router_that_wakes_from_a_freeze_does_not_undo_a_later_rename(own, second):
    repo, (first, last) = own.create(), (own.unused_path(), own.unused_path())
    with ExitStack() as stack:
        with own.failpoint("intent-recorded") as failpoint:
            frozen = stack.enter_context(asking(own, second, "PATCH", repo.route, {"path": first}))
            failpoint.wait_reached()
            second.pause()
        settle(own)
        assert "because its lease ran out" in own.router.log_text()
        repo.update(path=last)
        second.resume()
        assert wire.reply(frozen).status == 200
    assert repo.info()["path"] == last
    assert repo.refs() == {}


def test_a_refused_router_does_not_undo_an_intent_that_another_has_taken_over(own, second, work):
    repo, path, _ = own.create(), own.unused_path(), work.commit()
    work.git("push", repo.url, "main")
    change = {"path": path, "default_branch": "missing"}
    with own.failpoint("intent-taken-over") as takeover, ExitStack() as stack:
        with own.failpoint("intent-failed") as failpoint:
            refused = stack.enter_context(asking(own, second, "PATCH", repo.route, change))
            failpoint.wait_reached()
            second.pause()
        own.sql("UPDATE intents SET leased_until = now()")
        takeover.wait_reached()
        second.resume()
        # The other router sends it again, and for all that this one knows, it may pass then.
        assert json.loads(wire.reply(refused).body)["error"]["code"] == "outcome_unknown"
        assert len(intents(own)) == 1
    settle(own)
    assert repo.info()["path"] == repo.path
    assert own.create(path).id != repo.id


def test_a_fork_whose_parent_goes_first_is_undone(own, second):
    parent, path = own.create(visibility="public"), own.unused_path()
    with ExitStack() as stack:
        with own.failpoint("intent-recorded") as failpoint:
            fork = stack.enter_context(asking(own, second, "POST", f"{parent.route}/forks", {"path": path}))
            failpoint.wait_reached()
            second.pause()
        parent.delete()
        second.resume()
        assert wire.reply(fork).status == 404
    assert intents(own) == []
    assert own.create(path).info()["network"] is None


@pytest.mark.parametrize("protocol", [0, 2])
def test_a_cached_route_gives_way_to_a_redirect_and_that_to_a_new_repository(own, second, work, protocol):
    repo, commit = own.create(), work.commit()
    old, url = repo.path, wire.url_at(second, repo)
    work.git("push", url, "main")
    repo.update(path=own.unused_path())
    listed = work.try_git("-c", f"protocol.version={protocol}", "ls-remote", url)
    assert commit.encode() in listed.stdout and b"warning: redirecting to" in listed.stderr
    taker = own.create(old)
    work.git("push", url, "main:other")
    assert (list(repo.refs()), list(taker.refs())) == (["refs/heads/main"], ["refs/heads/other"])


@pytest.mark.parametrize(
    ("access", "words"),
    [("write", b"has been renamed to"), ("read", b"needs write access"), (None, b"there is no repository")],
)
def test_a_push_by_a_cached_route_has_only_its_rights_on_the_new_path(own, second, work, access, words):
    repo, commit = own.create(), work.commit()
    old, new = repo.path, own.unused_path()
    token = own.client.create_token([old, new] if access == "write" else [old], "write").token
    assert wire.advertise(second, old, wire.bearer(token)).status == 200
    repo.update(path=new, visibility="public" if access == "read" else "private")
    reply = wire.send(second, "POST", f"/{old}/git-receive-pack", wire.push_body(work), wire.bearer(token))
    assert words in reply.body and (new.encode() in reply.body) == bool(access)
    assert repo.refs() == ({"refs/heads/main": commit} if access == "write" else {})


def test_the_sync_of_a_mirror_is_taken_over_from_a_router_that_dies(own, second, origin):
    origin.work.commit()
    repo = own.import_from(origin, sync_interval=10**7)
    origin.work.commit()
    origin.requests.clear()
    own.router.kill()
    with origin.stalled():
        own.sql("UPDATE mirrors SET due_at = now()")
        wait_for(lambda: origin.requests, "the second router to begin the sync")
        own.router.start()
        second.kill()
        wait_for(lambda: len(origin.requests) == 2, "the first router to begin it again")
    wait_for(lambda: repo.info()["mirror"]["last_success_at"], "the sync")
    assert repo.refs() == origin.refs() and own.sql("SELECT tenure FROM mirrors")[0]["tenure"] == 2
    repo.delete()
