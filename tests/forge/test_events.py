"""The feed of ref changes."""

import base64
import random
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import pytest
from msgspec.structs import replace

from millpond.cluster.errors import CursorExpired
from millpond.cluster.git import pktline
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.node.events import compactor, segments
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore
from millpond.router.api.events import LONGEST_WAIT
from tests.harness.terminal import Terminal
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.router import wire
from tests.state.log import Log


def changes(events):
    return [(each["ref"], each["old"], each["new"]) for each in events]


def test_each_committed_change_is_an_event_with_who_and_how(cluster, work):
    repo, token = cluster.create(), cluster.client.create_token(["tests/*"], "write")
    assert cluster.api("GET", f"{repo.route}/events") == {
        "items": [],
        "next": None,
        "cursor": f"{repo.id}-0-0",
    }
    first = work.commit()
    work.git("push", repo.url, "main", "main:refs/heads/topic")
    second, url = work.commit(), repo.url.replace(cluster.token, token.token)
    began = int(time.time())
    work.git("push", "-o", "ci.skip", "-o", "größe=1", url, "main")
    generation = repo.info()["generation"]
    assert raw_push(repo, [(first, ZERO, "refs/heads/main"), (first, ZERO, "refs/heads/topic")])[
        1
    ].startswith("ng ")
    repo.optimize(prune=True)

    events = repo.events()
    assert changes(events) == [
        ("refs/heads/main", None, first),
        ("refs/heads/topic", None, first),
        ("refs/heads/main", first, second),
        ("refs/heads/topic", first, None),
    ]
    assert events[0]["generation"] == events[1]["generation"] == generation - 1
    told = {"actor": f"token {token.id}", "push_options": ["ci.skip", "größe=1"], "generation": generation}
    assert events[2] | told | {"repository": repo.path, "repository_id": repo.id} == events[2]
    assert began <= datetime.fromisoformat(events[2]["at"]).timestamp() <= time.time()
    assert all(repo.events(each["id"], limit=1) == events[n + 1 :] for n, each in enumerate(events))
    assert repo.fork().events() == []


def test_bytes_that_are_not_utf_8_survive(cluster, work):
    repo, _ = cluster.create(), work.commit()
    work.git("push", b"--push-option=\xfe", "-o", "plain", repo.url, b"main:refs/heads/\xff")
    (event,) = cluster.client.feed(repo.path).events()
    assert (event.ref, event.ref_base64) == ("refs/heads/\ufffd", b"refs/heads/\xff")
    assert event.push_options_base64 == [b"\xfe", b"plain"]
    assert base64.b64decode(repo.events()[0]["ref_base64"]) == b"refs/heads/\xff"


def test_a_sync_has_its_events(cluster, origin):
    first = origin.work.commit()
    repo, second = cluster.import_from(origin, filter="blob:none"), origin.work.commit()
    repo.sync()
    assert changes(repo.events()) == [("refs/heads/main", first, second)]


def test_pages_cut_through_large_pushes_and_flushed_segments(cluster, work):
    repo, tip = cluster.create(), work.commit()
    work.git("push", repo.url, "main")
    empty, names = pack_of(work, objects=True), ["refs/heads/main"]
    for push, count in enumerate([3000, 3000, *[100] * 20, *[12] * 60]):
        batch = [f"refs/tags/{push}-{n}" for n in range(count)]
        raw_push(repo, [(ZERO, tip, name) for name in batch], empty)
        names += batch
    assert [each["ref"] for each in repo.events(limit=777)] == names

    def shared_files():
        places = repo.directories().values()
        first, *others = ({path.name for path in each.glob("objects/info/events-*")} for each in places)
        return len(first) if all(each == first for each in others) else 0

    wait_for(lambda: 2 < shared_files() < 10, "a few files, and not one for each push")
    repo.fsck()


def test_empty_push_options_take_room_too(cluster, work):
    repo, tip = cluster.create(), work.commit()
    work.git("push", repo.url, "main")
    commands = [(ZERO, tip, f"refs/tags/{n}") for n in range(50)]
    body = pktline.packet(b"\n") * 13_000 + pktline.FLUSH + pack_of(work, objects=True)
    raw_push(repo, commands, body, capabilities="report-status push-options")
    page = cluster.client.feed(repo.id).page()
    assert page.next and len(page.items) < 20 and page.items[-1].push_options == [""] * 13_000
    place = next(iter(repo.directories().values()))
    wait_for(lambda: list(place.glob("objects/info/events-*")), "them to leave the node's memory")


def test_a_reader_can_wait_for_the_next_event(cluster, work):
    repo = cluster.create()
    work.commit()
    work.git("push", repo.url, "main")
    feed = cluster.client.feed(repo.id)
    cursor = feed.page("latest").cursor
    assert feed.page(cursor, wait=1).items == []
    with ThreadPoolExecutor(1) as thread:
        # One request: a follower would ask again after a wait that no event had ended.
        waiting = thread.submit(feed.page, cursor, wait=LONGEST_WAIT)
        tip = work.commit()
        work.git("push", repo.url, "main")
        assert [each.new for each in waiting.result(LONGEST_WAIT - 5).items] == [tip]
    assert next(feed.events(cursor, follow=True)).new == tip


def test_a_router_that_stops_answers_a_waiting_reader(new_cluster):
    # A router that let the reader wait would cut it off at the end of the grace.
    cluster = new_cluster(1, router_settings={"shutdown_grace": f"{LONGEST_WAIT // 2}s"})
    repo = cluster.create()
    with wire.connect(cluster.router) as connection:
        route = f"/api/v1{repo.route}/events?wait={LONGEST_WAIT}"
        connection.request("GET", route, headers=wire.bearer(cluster.token))
        # Once a later request has been answered, the router has taken this one.
        assert repo.events() == []
        assert cluster.router.stop() == 0
        assert wire.reply(connection).status == 200


def test_the_feed_obeys_scope_and_refuses_strange_cursors(cluster):
    repo, token = cluster.create(), cluster.client.create_token(["other/*"], "admin").token
    assert cluster.request("GET", f"{repo.route}/events", token=token)[0] == 404
    repo.update(visibility="public")
    assert cluster.request("GET", f"{repo.route}/events", token=token)[0] == 403
    reader = cluster.client.create_token(["tests/*"], "read").token
    assert cluster.request("GET", f"{repo.route}/events", token=reader)[0] == 200
    for query in ("cursor=soon", "cursor=9-1", "cursor=-1", "wait=31", "limit=0"):
        assert cluster.request("GET", f"{repo.route}/events?{query}")[0] == 400


def test_a_cursor_does_not_pass_to_another_repository_at_the_same_path(cluster, work):
    repo, _ = cluster.create(), work.commit()
    work.git("push", repo.url, "main")
    feed = cluster.client.feed(repo.path)
    cursor = feed.page().cursor
    repo.delete()
    work.git("push", cluster.create(repo.path).url, "main", "main:refs/heads/topic")
    with pytest.raises(CursorExpired):
        feed.page(cursor)


def test_an_expired_cursor_is_refused_and_a_webhook_counts_the_gap(new_cluster, work, receiver, tmp_path):
    cluster = new_cluster(1)

    def keep_events_for(retention):
        cluster.nodes[0].stop()
        cluster.nodes[0].configure(event_retention=retention)
        cluster.nodes[0].start()
        cluster.wait_until_ready()

    repo, receiver.answer = cluster.create(), lambda event: 200 if event["generation"] > 3 else 500
    feed = cluster.client.feed(repo.id)
    feed.create_webhook(receiver.url)
    for _ in range(2):
        work.commit()
        work.git("push", repo.url, "main")
    first, last = feed.events()
    keep_events_for("1s")
    wait_for(lambda: not repo.events(), "the events to expire")
    keep_events_for("1d")
    with pytest.raises(CursorExpired):
        feed.page(first.id)
    assert feed.page(last.id).cursor == last.id

    wait_for(lambda: next(feed.list_webhooks()).cursor == last.id, "the webhook to go on")
    terminal, tip = Terminal(tmp_path / "home"), work.commit()
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    following = terminal.spawn([*terminal.program, "events", repo.path, "--follow", "--after", last.id])
    work.git("push", repo.url, "main")
    assert f"refs/heads/main  {last.new[:12]} -> {tip[:12]}  by admin" in following.stdout.readline()
    assert (
        receiver.wait_for(1)[0]["new"] == tip and terminal.json("webhook", "list", repo.path)[0]["gaps"] >= 1
    )

    # The follower does not end with a router that stops.
    assert cluster.router.stop() == 0
    cluster.router.start()
    cluster.wait_until_ready()
    tip = work.commit()
    work.git("push", repo.url, "main")
    assert tip[:12] in following.stdout.readline()
    terminal.close()


def test_a_damaged_file_with_no_other_copy_expires_like_any_other(new_cluster, work):
    cluster = new_cluster(1, {"event_retention": "1s"})
    repo, tip, (node,) = cluster.create(), work.commit(), cluster.nodes
    # Too long to be in the log too.
    commands = [(ZERO, tip, f"refs/tags/{n}-{'x' * 200}") for n in range(600)]
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("events-due"):
        work.git("push", repo.url, "main")
        raw_push(repo, commands, pack_of(work, objects=True))
        (place,) = repo.directories().values()
        (file,) = place.glob("objects/info/events-*")
        with file.open("r+b") as stream:
            stream.write(b"damage")
        reading = thread.submit(repo.events)
        wait_for(lambda: "replica set aside" in node.log_text(), "the damage to be found")
    assert reading.result() == []
    wait_for(lambda: "replica repaired" in node.log_text(), "the replica to be in use again")
    assert "damaged file" in node.log_text() and len(repo.refs()) == 601


@pytest.mark.parametrize("seed", range(5))
def test_binding_never_loses_or_reorders_what_is_to_be_kept(tmp_path, seed):
    dice, log, store, retention, told = random.Random(seed), Log(), FileStore(tmp_path), 500, []
    log.create(1)
    horizon = -retention

    def push():
        data = dice.randbytes(dice.choice([50, 1500, 3000] * 20 + [140_000]))
        # Each leader has a clock of its own.
        log.now += dice.randint(-5, 15)
        file, record = disk.identify(data), log[1]
        command = e.Push(
            1, record.checksum, 0, 0, e.PushOutcome(), data[:16], file, events=dice.randint(1, 3)
        )
        log.apply(command, inline={file.digest: data})
        keep(data)
        told.append(replace(log[1].feed.loose[-1], updates=data))

    def keep(data):
        (tmp_path / "new").write_bytes(data)
        store.keep(disk.identify(data), tmp_path / "new")

    def whole(each):
        return (
            each
            if isinstance(each.updates, bytes)
            else replace(each, updates=segments.read(store, each.updates))
        )

    for _ in range(60):
        for _ in range(dice.randint(0, 6)):
            push()
        feed, keep_since, segment = log[1].feed, log.now - retention, None
        if dice.random() < 0.7:
            expired = compactor.expiry(feed, keep_since)
            log.apply(e.FlushEvents(1, feed.flushes, expired, expired, 0, None))
            feed = log[1].feed
        plan = compactor.plan(store, feed, keep_since)
        if plan.batches:
            segment = compactor.segment_of(
                plan.batches, disk.identify(data := codec.encode_segment(plan.batches))
            )
            keep(data)
        push()
        log.apply(e.FlushEvents(1, feed.flushes, feed.end, plan.expired, plan.merged, segment))

        feed, horizon = log[1].feed, max(horizon, keep_since)
        kept = list(segments.batches_after(store, feed, feed.expired))
        gone = told[: len(told) - len(kept)]
        assert [*gone, *map(whole, kept)] == told and all(each.at < horizon for each in gone)
        assert feed.expired == (gone[-1].end if gone else (0, 0))
        assert {each.updates for each in kept if not isinstance(each.updates, bytes)} <= set(feed.files)
    assert gone and len(feed.segments) < 8
