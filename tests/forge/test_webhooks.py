"""Webhooks: signed, at least once, in order, and never in a push's way."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import pairwise

import pytest
import standardwebhooks

from millpond.client.transport import Transport
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret, SecretFile
from millpond.router.events.delivery import LONGEST_PAUSE, pause_after
from tests.harness.git import Work
from tests.harness.receiver import Receiver
from tests.harness.rotation import rotate_secret
from tests.harness.waiting import wait_for


@pytest.fixture
def repo(cluster):
    repo = cluster.create()
    yield repo
    repo.delete()


def hook(repo, url, **fields):
    return repo.cluster.api("POST", f"{repo.route}/webhooks", {"url": url, **fields})


def state_of(repo):
    return repo.cluster.api("GET", f"{repo.route}/webhooks")["items"][0]


def push(work, repo, branch="main"):
    tip = work.commit()
    work.git("push", repo.url, f"HEAD:refs/heads/{branch}")
    return tip


def test_a_receiver_gets_the_feeds_events_signed_and_can_fetch_each(repo, work, receiver):
    push(work, repo)
    receiver.answer = lambda event: 200 if repo.can_fetch(event["new"]) else 404
    made = hook(repo, receiver.url.replace("://", "://me:w%40rd@") + "/a%2Fb/ü/?key=s3cr%20et&x")
    for _ in range(3):
        push(work, repo)
    assert receiver.wait_for(3) == repo.events()[1:] and len(receiver.posts) == 3

    for post in receiver.posts:
        assert standardwebhooks.Webhook(made["secret"]).verify(post.body, post.headers) == post.event
        assert (post.path, post.headers["Authorization"]) == (
            "/hook/a%2Fb/%C3%BC/?key=s3cr%20et&x",
            "Basic bWU6d0ByZA==",
        )
    with pytest.raises(standardwebhooks.WebhookVerificationError):
        standardwebhooks.Webhook(made["secret"]).verify(receiver.posts[0].body, receiver.posts[1].headers)

    cluster = repo.cluster
    kept = json.dumps([state_of(repo), cluster.api("GET", "/audit")]) + cluster.router.log_text()
    kept += str(cluster.sql("SELECT * FROM webhooks"))
    assert not any(secret in kept for secret in ("s3cr", "w%40rd", made["secret"]))


def test_a_failing_receiver_is_tried_again_with_backoff_and_gets_them_in_order(repo, work, receiver):
    statuses, has_looked = iter([200, 500, 302]), threading.Event()
    # It counts as failing until an answer is a success.
    receiver.answer = lambda event: next(statuses, None) or (has_looked.wait(60) and 200)
    tips = [push(work, repo) for _ in range(3)]
    hook(repo, receiver.url, cursor="0-0", secret="a secret of my own")
    failing = wait_for(lambda: (state := state_of(repo))["failures"] == 2 and state, "two failures")
    assert (failing["last_error"], failing["cursor"]) == ("it answered HTTP 302", repo.events()[0]["id"])
    _, metrics = Transport(repo.cluster.url, repo.cluster.token, 60).call("GET", "/metrics")
    has_looked.set()
    assert b"millpond_webhooks_failing 1.0" in metrics

    assert [each["new"] for each in receiver.wait_for(3)] == tips
    assert [post.event["new"] for post in receiver.posts] == [tips[0], *[tips[1]] * 3, tips[2]]
    first, second = (later.at - earlier.at for earlier, later in pairwise(receiver.posts[1:4]))
    assert first >= 0.8 and second >= 1.6 and LONGEST_PAUSE * 0.8 <= pause_after(10**6) <= LONGEST_PAUSE
    assert {post.path for post in receiver.posts} == {"/hook"}
    standardwebhooks.Webhook(b"a secret of my own").verify(receiver.posts[0].body, receiver.posts[0].headers)
    wait_for(lambda: state_of(repo)["failures"] == 0, "the webhook to be well again")


def test_a_receiver_that_hangs_holds_up_no_push_and_no_other_webhook(repo, work, receiver):
    release, hung = threading.Event(), threading.Event()
    with closing(Receiver()) as slow:
        slow.answer = lambda event: hung.set() or (release.wait(60) and 200)
        hook(repo, slow.url)
        hook(repo, receiver.url)
        push(work, repo)
        assert hung.wait(30)
        for _ in range(4):
            push(work, repo)
        assert len(receiver.wait_for(5)) == 5 and slow.posts == []
        release.set()
        assert slow.wait_for(5) == receiver.taken


def test_a_deleted_webhook_gets_no_more(repo, work, receiver):
    with closing(Receiver()) as other:
        made = hook(repo, other.url)
        hook(repo, receiver.url)
        repo.cluster.api("DELETE", f"{repo.route}/webhooks/{made['id']}")
        push(work, repo)
        assert receiver.wait_for(1) and other.posts == []
    assert repo.cluster.request("DELETE", f"{repo.route}/webhooks/{made['id']}")[0] == 404


def test_only_the_admin_of_the_cluster_sets_targets(repo, receiver):
    cluster, made = repo.cluster, hook(repo, receiver.url)
    for access, lists in (("write", 403), ("admin", 200)):
        token = cluster.client.create_token(["tests/*"], access).token
        assert cluster.request("POST", f"{repo.route}/webhooks", {"url": receiver.url}, token=token)[0] == 403
        assert cluster.request("DELETE", f"{repo.route}/webhooks/{made['id']}", token=token)[0] == 403
        assert cluster.request("GET", f"{repo.route}/webhooks", token=token)[0] == lists
    for wish in (
        {"url": "file:///tmp/x"},
        {"url": receiver.url + "?a\r\nb"},
        {"secret": "whsec_not base64!!!"},
        {"cursor": "7-1"},
    ):
        assert cluster.request("POST", f"{repo.route}/webhooks", {"url": receiver.url} | wish)[0] == 400


def test_no_event_is_lost_across_a_leader_kill_compaction_a_move_and_a_router_kill(
    new_cluster, receiver, tmp_path
):
    cluster = new_cluster(4, {"checkpoint_interval": "1s"})
    repo, stop = cluster.create(), threading.Event()
    hook(repo, receiver.url)
    acknowledged = {"one": [], "two": []}

    def write(branch):
        work = Work.init(tmp_path / branch)
        while not stop.is_set():
            tip = work.commit()
            # Long enough that segments are flushed all the time.
            work.git("push", "-o", "x" * 4000, repo.url, f"HEAD:refs/heads/{branch}")
            acknowledged[branch].append(tip)

    def go_on():
        goal = sum(map(len, acknowledged.values())) + 20
        wait_for(
            lambda: any(w.done() for w in writers) or sum(map(len, acknowledged.values())) >= goal,
            "pushes",
            60,
        )

    with ThreadPoolExecutor(2) as threads:
        writers = [threads.submit(write, branch) for branch in acknowledged]
        try:
            go_on()
            leader, spare = cluster.leader_of(repo), next(n for n in cluster.nodes if n not in repo.nodes())
            leader.kill()
            go_on()
            others = [node for node in repo.nodes() if node is not leader]
            compacted = others[0].log_text().count("checkpoint")
            wait_for(lambda: others[0].log_text().count("checkpoint") > compacted, "the log to be compacted")
            leader.start()
            cluster.wait_until_ready()
            repo.move(leader, spare)
            go_on()
        finally:
            stop.set()
    for writer in writers:
        writer.result()
    receiver.wait_for(sum(map(len, acknowledged.values())))
    # Until it is noted, the failpoint would catch that delivery in place of the next.
    wait_for(lambda: state_of(repo)["cursor"] == receiver.taken[-1]["id"], "the last delivery to be noted")
    with cluster.failpoint("event-delivered") as failpoint:
        acknowledged["one"].append(push(Work(tmp_path / "one"), repo, "one"))
        failpoint.wait_reached()
        for daemon in cluster.daemons:
            daemon.kill()
    for daemon in cluster.daemons:
        daemon.start(wait=False)
    cluster.wait_until_ready()

    events = repo.events()
    for branch, tips in acknowledged.items():
        told = [(each["old"], each["new"]) for each in events if each["ref"] == f"refs/heads/{branch}"]
        assert told == list(pairwise([None, *tips]))
    wait_for(lambda: state_of(repo)["cursor"] == events[-1]["id"], "the last event to be delivered again")
    assert receiver.taken == events and receiver.posts[-1].event == receiver.posts[-2].event


def test_a_revival_keeps_webhooks_and_gives_no_id_twice(new_cluster, work, receiver):
    cluster = new_cluster()
    repo, (survivor, *others) = cluster.create(), cluster.nodes
    hook(repo, receiver.url)
    push(work, repo)
    repo.settle()
    survivor.stop()
    push(work, repo)
    kept, lost = repo.events()
    wait_for(lambda: state_of(repo)["cursor"] == lost["id"], "the delivery to be noted")
    for node in others:
        node.kill()
    survivor.start()
    wait_for(
        lambda: [each["survivors"] for each in cluster.api("GET", "/dataloss")["items"]] == [[survivor.name]],
        "the report",
    )
    cluster.api("POST", "/dataloss/1/accept", {"storage": survivor.name, "confirm": True})
    for branch in ("one", "two"):
        push(work, repo, branch)

    assert cluster.request("GET", f"{repo.route}/events?cursor={lost['id']}")[0] == 410
    one, two = repo.events(kept["id"])
    assert one["generation"] == lost["generation"] and repo.events(one["id"]) == [two]
    assert receiver.wait_for(4) == [kept, lost, one, two] and state_of(repo)["gaps"] == 1
    assert len({post.headers["Webhook-Id"] for post in receiver.posts}) == 4


def test_two_routers_share_the_work_and_outlast_a_rotation_of_the_secret(new_cluster, work, receiver):
    cluster = new_cluster(1)
    cluster.add_router()
    repo = cluster.create()
    hook(repo, receiver.url)
    tips = [push(work, repo) for _ in range(10)]
    receiver.wait_for(10)

    def is_resealed():
        """A line in a log does not tell: a router that has yet to read the file seals it back."""
        ((target,),) = cluster.sql("SELECT target FROM webhooks")
        current = SecretFile.read(cluster.directory.cluster_secret).current
        return sealing.unseal(ClusterSecret(current.encode()), target)

    rotate_secret(cluster, is_resealed)
    assert any("sealed credentials" in each.log_text() for each in cluster.routers)
    tips.append(push(work, repo))
    receiver.wait_for(11)
    assert [post.event["new"] for post in receiver.posts] == tips
