"""Ref transactions, and what holds for every write through the API."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.client.client import Client
from millpond.client.edit import write
from millpond.cluster.errors import Conflict
from tests.forge.editing import (
    ADA,
    MAIN,
    commit,
    diverge,
    editor_of,
    merge,
    new_work,
    published,
    refusal,
    stock_commit,
)
from tests.harness.disks import flip_a_byte, wait_until_nothing_is_in_transit
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct

TOPIC, NEW = "refs/heads/topic", "refs/heads/new"


@pytest.fixture
def repo(cluster, work):
    diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    return published(cluster, work, visibility="public")


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_a_transaction_makes_moves_deletes_and_verifies(cluster, tmp_path, object_format):
    work = new_work(tmp_path, object_format)
    tip = work.history(2, tagged=True)
    repo, first, tag = published(cluster, work), work.git("rev-parse", "main~"), work.git("rev-parse", "v1")
    updates = [(MAIN, tip, first), (b"refs/heads/\xff", None, tip.upper()), ("refs/tags/v1", tag, None)]
    updates += [("refs/tags/v1/again", None, tag), ("refs/heads/absent", None, None)]
    updates += [("refs/tags/v2", other := work.git("rev-parse", "v2"), other)]
    assert editor_of(repo).update_refs(updates, push_options=["ci.skip"]).changed == 4
    assert repo.refs() == {
        MAIN: first,
        "refs/heads/\udcff": tip,
        "refs/tags/v1/again": tag,
        "refs/tags/v2": other,
    }
    assert "ids have" in refusal(editor_of(repo).update_refs, [(NEW, None, "a" * (104 - len(tip)))])
    repo.fsck()


def test_a_refused_transaction_changes_nothing_and_says_why(repo, work):
    before, update = repo.refs(), editor_of(repo).update_refs
    tip, topic, tree = before[MAIN], before[TOPIC], work.git("rev-parse", "main^{tree}")
    stale = [(f"refs/heads/gone{n}", tip, tip) for n in range(150)]
    said = refusal(update, [(NEW, None, tip), (MAIN, topic, topic), (TOPIC, None, tip), *stale])
    assert said.startswith("409") and f"{MAIN} is at {tip}" in said and TOPIC in said and NEW not in said
    assert all(f"{name} does not exist" in said for name, _, _ in stale)
    for bad, status, cause in [
        (("main", None, tip), 400, "refs/<kind>/<name>"),
        (("refs/heads/a..b", None, tip), 400, "'..'"),
        (("refs/heads/a", None, tip[:10]), 400, "whole object id"),
        (("refs/heads/a", "0" * 40, tip), 400, "all zeros"),
        ((NEW, None, topic), 400, "more than once"),
        (("refs/heads/a", None, tree), 400, "is a tree"),
        (("refs/heads/a", None, "1" * 40), 404, f"no object {'1' * 40}"),
        (("refs/heads/main/a", None, tip), 409, "folder of refs"),
        ((MAIN, tip, None), 409, "default branch"),
    ]:
        said = refusal(update, [(NEW, None, tip), bad])
        assert said.startswith(str(status)) and cause in said
    assert "line break" in refusal(update, [(NEW, None, tip)], push_options=["a\nb"])
    assert refusal(update, [(NEW, None, tip)], push_options=["a" * 70_000]).startswith("413")
    status, answer = repo.cluster.request(
        "POST", f"{repo.route}/refs", {"updates": [{"ref": NEW, "new": tip}]}
    )
    assert status == 400 and "old" in answer["error"]["message"]
    assert repo.refs() == before


def test_a_forks_own_objects_cannot_be_named_upstream(repo):
    fork, tip = repo.fork(), repo.refs()[MAIN]
    own = commit(fork, tip, write("secret", "of the fork"))
    assert refusal(editor_of(repo).update_refs, [(NEW, None, own)]).startswith("404")
    assert refusal(commit, repo, own, write("x", "y"), branch="new", new_branch=True).startswith("404")
    assert refusal(merge, repo, own).startswith("404")
    assert not repo.can_fetch(own)
    assert editor_of(fork).update_refs([(NEW, None, tip)]).changed == 1


@pytest.mark.parametrize("route", ["refs", "commits", "merges"])
def test_of_two_writers_that_expect_the_same_one_wins(repo, cluster, route):
    tip, topic = repo.refs()[MAIN], repo.refs()[TOPIC]
    call = {
        "refs": lambda n: editor_of(repo).update_refs([(MAIN, tip, topic)]) and topic,
        "commits": lambda n: commit(repo, tip, write("file", f"{n}")),
        "merges": lambda n: merge(repo, "topic", expected_tip=tip, message=f"{n}").new,
    }[route]
    with ThreadPoolExecutor(2) as threads, cluster.failpoint("push-planned") as failpoint:
        calls = [threads.submit(call, 0), threads.submit(commit, repo, tip, write("other", "1"))]
        leader = Direct(cluster, cluster.node(failpoint.wait_reached()))
        wait_for(lambda: leader.status().load.pushes == 2, "both writers")
    winner, loser = sorted(calls, key=lambda each: each.exception() is not None)
    assert isinstance(loser.exception(), Conflict) and MAIN in str(loser.exception())
    assert repo.refs()[MAIN] == winner.result()


def writes_to(repo, editor):
    tip = repo.refs()[MAIN]
    return [
        lambda **more: editor.commit("main", [write("x", "y")], parent=tip, message="m", author=ADA, **more),
        lambda **more: editor.update_refs([(NEW, None, tip)], **more),
        lambda **more: editor.merge("main", "topic", author=ADA, **more),
    ]


def test_a_repeat_with_its_key_gets_the_first_answer(repo):
    writes = writes_to(repo, editor_of(repo))
    answers, generation = [call(idempotency_key="k") for call in writes], repo.info()["generation"]
    assert [call(idempotency_key="k") for call in writes] == answers
    assert repo.info()["generation"] == generation and answers[2].result == "merge-commit"
    assert refusal(writes[0], idempotency_key="other").startswith("409")


def test_each_write_is_an_event_with_its_push_options(repo):
    seen, tip = repo.events()[-1]["id"], repo.refs()[MAIN]
    made, _, merged = (call(push_options=["ci.skip"]) for call in writes_to(repo, editor_of(repo)))
    assert merge(repo, "topic").result == "already-merged"
    editor_of(repo).update_refs([(NEW, tip, None)], push_options="ci.skip")
    events = repo.events(seen)
    changes = [(MAIN, tip, made.commit), (NEW, None, tip), (MAIN, made.commit, merged.new), (NEW, tip, None)]
    assert [(each["ref"], each["old"], each["new"]) for each in events] == changes
    assert all((each["actor"], each["push_options"]) == ("admin", ["ci.skip"]) for each in events)


def test_protection_and_read_only_apply(repo):
    before, editor = repo.refs(), editor_of(repo)
    repo.update(protected_refs=["main", "topic"], read_only=True)
    assert {refusal(call) for call in writes_to(repo, editor)} == {f"403 {repo.path} is read-only"}
    repo.update(read_only=False)
    said = refusal(editor.update_refs, [(MAIN, before[MAIN], before[TOPIC]), (TOPIC, before[TOPIC], None)])
    assert said.startswith("403") and "only move forward" in said and "cannot be deleted" in said
    assert repo.refs() == before
    assert [call() for call in writes_to(repo, editor)][-1].new == repo.refs()[MAIN]


def test_the_quota_applies(repo):
    fork, before = repo.fork(), repo.refs()
    large = write("large", os.urandom(200_000))
    theirs = commit(fork, before[MAIN], large)
    repo.update(quota=100_000)
    for said in (
        refusal(commit, repo, before[MAIN], large),
        refusal(merge, repo, "main", source_repository=fork.id),
    ):
        assert said.startswith("413") and "quota" in said
    assert repo.refs() == before and not repo.can_fetch(theirs)


def test_a_token_must_write_the_target_and_read_the_source(repo, cluster):
    def editor_with(access, *repositories):
        token = cluster.api("POST", "/tokens", {"repositories": repositories, "access": access})["token"]
        return Client(cluster.url, token).editor(repo.path)

    assert {refusal(call)[:3] for call in writes_to(repo, editor_with("read", repo.path))} == {"403"}
    fork = repo.fork(visibility="private")
    theirs = commit(fork, repo.refs()[MAIN], write("x", "y"))
    pull = {"source_repository": fork.path, "strategy": "fast-forward-only"}
    assert refusal(editor_with("write", repo.path).merge, "main", "main", **pull).startswith("404")
    fork.update(visibility="public")
    assert editor_with("write", repo.path).merge("main", "main", **pull).new == theirs


@pytest.fixture(scope="module")
def spare(running_cluster):
    """One that may be harmed."""
    with running_cluster(router_settings={"max_refs_per_push": 3}) as cluster:
        yield cluster


def test_the_limit_on_the_refs_of_a_push_applies(spare):
    update = editor_of(spare.create()).update_refs
    absent = [(f"refs/heads/{n}", None, None) for n in range(4)]
    said = refusal(update, absent)
    assert said.startswith("413") and "max_refs_per_push" in said and update(absent[:3]).changed == 0


def lose_on_the_leader(repo, oid):
    """By one wrong bit in a pack's index."""
    packs, raw = repo.directories()[repo.cluster.leader_of(repo).name] / "objects/pack", bytes.fromhex(oid)
    (index,) = (each for each in packs.glob("*.idx") if raw in each.read_bytes())
    flip_a_byte(index, index.read_bytes().index(raw) + 10)


def test_a_commit_does_not_take_a_damaged_folder_for_an_absent_one(spare, work):
    tip = stock_commit(work, {"d/kept": "1"})
    repo = published(spare, work)
    lose_on_the_leader(repo, work.git("rev-parse", "HEAD:d"))
    assert commit(repo, tip, write("d/new", "2")) == stock_commit(work, {"d/new": "2"})


def test_a_merge_waits_for_a_damaged_source_to_be_repaired(spare, work):
    stock_commit(work, {"base": "1"})
    repo = published(spare, work, visibility="public")
    fork = repo.fork()
    theirs = stock_commit(work, {"new": "of the fork"})
    work.git("push", fork.url, "main")
    lose_on_the_leader(fork, work.git("rev-parse", "HEAD:new"))
    assert merge(repo, "main", source_repository=fork.id).new == theirs
    repo.fsck()


def test_a_write_outlives_its_leader_and_is_made_once(spare, work):
    cluster = spare
    tip = diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    repo = published(cluster, work)

    def through_a_failover(call, *args):
        generation = repo.info()["generation"]
        with ThreadPoolExecutor(1) as thread, cluster.failpoint("push-committed") as failpoint:
            answer = thread.submit(call, repo, *args)
            leader = cluster.node(failpoint.wait_reached())
            leader.kill()
        leader.start()
        assert repo.info()["generation"] == generation + 1
        return answer.result()

    made = through_a_failover(commit, tip, write("x", "y"))
    assert repo.refs()[MAIN] == made
    repo.settle()
    merged = through_a_failover(merge, "topic")
    assert (merged.result, merged.old, merged.new) == ("merge-commit", made, repo.refs()[MAIN])
    repo.fsck()
    wait_until_nothing_is_in_transit(cluster)
