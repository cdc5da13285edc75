"""A server that is asked before refs change."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from standardwebhooks import Webhook

from millpond.client import Client
from millpond.client.edit import write
from tests.forge.editing import commit, refusal
from tests.harness.git import Work
from tests.harness.waiting import wait_for

ALLOW = {"allow": True}


@pytest.fixture
def checked(http, receiver):
    http.check = http.cluster.client.set_pre_receive(http.repo.id, f"{receiver.url}?key=s3cret")
    return http


def test_one_signed_call_has_the_actor_the_updates_the_options_and_the_new_commits(checked, receiver):
    work, old = checked.work, checked.work.git("rev-parse", "HEAD")
    receiver.answer = lambda _: ALLOW | {"message": "Looks good.\n\x1b[2JSee https://ci.example/1\n"}
    first, second = work.commit("ä"), work.commit()
    told = work.try_git(
        "push", "-o", "reviewed", checked.repo.url, "main", "main~:refs/tags/v1"
    ).stderr.decode()
    assert [line.rstrip() for line in told.splitlines()[:2]] == [
        "remote: Looks good.",
        "remote: See https://ci.example/1",
    ]
    (post,) = receiver.posts
    question = Webhook(checked.check.secret).verify(post.body, post.headers)
    assert (post.path, question["actor"], question["via"]) == ("/hook?key=s3cret", "admin", "push")
    assert (question["repository"], question["push_options"]) == (checked.repo.path, ["reviewed"])
    assert [(each["ref"], each["old"], each["new"]) for each in question["updates"]] == [
        ("refs/heads/main", old, second),
        ("refs/tags/v1", None, first),
    ]
    assert [(each["id"], each["parents"]) for each in question["commits"]] == [
        (second, [first]),
        (first, [old]),
    ]
    assert question["commits"][1]["message"] == "Write ä\n" and not question["commits_truncated"]
    assert question["commits"][1]["author"]["email"] == "tess@example.com"
    work.git("push", checked.url, ":v1")
    assert receiver.posts[1].event["updates"][0]["new"] is None
    audit = checked.cluster.api("GET", "/audit")
    assert "s3cret" not in str([audit, checked.repo.info()]) and checked.check.secret not in str(audit)


def test_it_reads_the_pushed_objects_while_it_runs_and_nobody_else_can(checked, receiver, tmp_path):
    cluster, repo, other = checked.cluster, checked.repo, checked.cluster.create()
    tip, seen = checked.work.commit("large", data := os.urandom(2 << 20)), {}

    def read(question):
        token = seen["token"] = question["token"]
        browser = Client(cluster.url, token).browser(repo.id)
        seen["file"] = browser.read("large", revision=tip)
        seen["changes"] = [each.new.path for each in browser.compare("main", tip).files]
        copy = Work.init(tmp_path / "copy")
        copy.git("-c", f"http.extraHeader=Authorization: Bearer {token}", "fetch", repo.anonymous_url, tip)
        seen["fetched"] = copy.git("rev-parse", "FETCH_HEAD")
        seen["by others"] = repo.can_fetch(tip), cluster.request("GET", f"{repo.route}/commits/{tip}")[0]
        seen["elsewhere"] = cluster.request("GET", other.route, token=token)[0]
        seen["writing"] = cluster.request("POST", f"{repo.route}/refs", {"updates": []}, token=token)[0]
        return {"allow": False}

    receiver.answer = read
    assert "it gave no reason" in checked.refusal()
    assert cluster.request("GET", f"{repo.route}/commits/{tip}", token=seen.pop("token"))[0] == 401
    assert seen.pop("file") == data
    assert seen == {
        "changes": ["large"],
        "fetched": tip,
        "by others": (False, 404),
        "elsewhere": 404,
        "writing": 403,
    }
    assert not repo.can_fetch(tip)


def test_the_verdict_is_for_each_ref(checked, receiver):
    work = checked.work
    verdicts = {
        "refs/heads/main": ALLOW,
        "refs/heads/b": {"allow": False, "reason": "not\nthis; fetch first"},
    }
    receiver.answer = lambda _: {"refs": verdicts, "message": "Ask in #release."}
    good, bad = work.commit(), work.commit()
    told = work.try_git(
        "push", checked.url, f"{good}:main", "main:refs/heads/b", "main:refs/heads/c"
    ).stderr.decode()
    assert (
        "b (refused by the pre-receive check: not this; fetch first)" in told
        and "remote: Ask in #release." in told
    )
    assert "c (refused by the pre-receive check: it gave no verdict on this ref)" in told
    assert checked.repo.refs() == {"refs/heads/main": good} and not checked.repo.can_fetch(bad)
    told = refusal(commit, checked.repo, good, write("a", b"a"), branch="b", new_branch=True)
    assert told.startswith("403 ") and "Ask in #release." in told and receiver.posts[-1].event["via"] == "api"


def test_anything_but_a_verdict_in_time_refuses(checked, receiver, ports):
    checked.work.commit()
    for answer, cause in (
        (500, "it answered HTTP 500"),
        (307, "it answered HTTP 307"),
        (200, "its answer is not a verdict"),
        (b"<html>", "its answer is not a verdict"),
        ({"allow": "yes"}, "its answer is not a verdict"),
        ({"allow": True, "ref": {}}, "its answer is not a verdict"),
        ({}, "it gave no verdict"),
    ):
        receiver.answer = lambda _, answer=answer: answer
        assert cause in checked.refusal()
    late = threading.Event()
    receiver.answer = lambda _: late.wait(30) and ALLOW
    checked.cluster.client.set_pre_receive(checked.repo.id, receiver.url, timeout=0.2)
    assert "it did not answer within 0.2 s" in checked.refusal()
    late.set()
    checked.cluster.client.set_pre_receive(checked.repo.id, f"http://127.0.0.1:{ports.claim()}/")
    assert "no connection could be made" in checked.refusal()
    checked.cluster.client.delete_pre_receive(checked.repo.id)
    assert checked.refusal() is None


def test_it_is_not_asked_about_what_another_rule_refuses_and_gets_at_most_1000_commits(checked, receiver):
    receiver.answer = lambda _: ALLOW
    checked.repo.update(reserved_refs=["kept"])
    tip = checked.work.history(1001)
    assert checked.refusal("refs/heads/kept") and not receiver.posts
    assert checked.refusal() is None
    question = receiver.posts[0].event
    assert (len(question["commits"]), question["commits"][0]["id"], question["commits_truncated"]) == (
        1000,
        tip,
        True,
    )


def test_only_a_cluster_admin_sets_or_removes_it(checked, receiver):
    token = checked.cluster.client.create_token([checked.repo.path], "admin").token
    route = f"{checked.repo.route}/pre-receive"
    assert checked.cluster.request("PUT", route, {"url": receiver.url}, token=token)[0] == 403
    assert checked.cluster.request("DELETE", route, token=token)[0] == 403
    assert checked.cluster.api("PATCH", checked.repo.route, {"push_rules": None}, token=token)["pre_receive"]


@pytest.fixture(scope="module")
def lasting_cluster(running_cluster):
    with running_cluster(node_settings={"push_concurrency": 2}) as cluster:
        yield cluster


def test_slow_checks_hold_up_no_other_push(own, receiver, origin):
    work, waiting, answer = origin.work, [], threading.Event()
    work.commit()
    repo = own.import_from(origin)
    own.client.set_pre_receive(repo.id, receiver.url, timeout=60)

    def slow_but_for_one(question):
        if question["updates"][0]["ref"] != "refs/heads/quick":
            waiting.append(question["via"])
            answer.wait(60)
        return ALLOW

    receiver.answer = slow_but_for_one
    work.commit()
    with ThreadPoolExecutor(5) as threads:
        slow = [threads.submit(work.git, "push", repo.url, f"main:refs/heads/slow-{n}") for n in range(4)]
        slow.append(threads.submit(repo.sync, url=origin.url))
        try:
            wait_for(lambda: sorted(waiting) == [*["push"] * 4, "sync"], "all of them to be asked")
            work.git("push", repo.url, "main:refs/heads/quick", timeout=30)
            assert not any(each.done() for each in slow)
        finally:
            answer.set()
    assert [each.result() for each in slow][-1]["left_out"] == [] and len(repo.refs()) == 6
    assert len(receiver.posts) == 6


def test_after_a_failover_it_is_asked_again_under_the_same_id(own, receiver, work):
    repo, tip = own.create(), work.commit()
    own.client.set_pre_receive(repo.id, receiver.url)
    leaders = [own.leader_of(repo)]

    def kill_the_first_leader(_):
        if leaders:
            leaders.pop().kill()
        return ALLOW

    receiver.answer = kill_the_first_leader
    work.git("push", repo.url, "main")
    first, second = (post.event["id"] for post in receiver.posts)
    assert first == second and repo.refs() == {"refs/heads/main": tip}


def test_it_outlasts_a_rotation_of_the_cluster_secret(new_cluster, receiver, work):
    cluster, receiver.answer = new_cluster(1), lambda _: ALLOW
    repo, file = cluster.create(), cluster.directory.cluster_secret
    cluster.client.set_pre_receive(repo.id, receiver.url)
    work.commit()
    for secrets in (f"{'n' * 40}\nprevious: {file.read_text()}", "n" * 40):
        for daemon in cluster.daemons:
            daemon.stop()
        file.write_text(secrets)
        for daemon in cluster.daemons:
            daemon.start()
        wait_for(lambda: "sealed credentials with the new" in cluster.nodes[0].log_text(), "the resealing")
    work.git("push", repo.url, "main")
