"""Setting refs back to what they were."""

import os
import pty
import shlex
import time
from datetime import UTC, datetime, timedelta
from random import Random
from zoneinfo import ZoneInfo

import pytest

from millpond.cli.times import parse_time
from millpond.client import Client
from millpond.cluster.errors import Conflict, CursorExpired, Forbidden, InvalidRequest
from tests.harness.git import Work
from tests.harness.waiting import wait_for


def a_moment_between_pushes():
    """Events have whole seconds."""
    now = datetime.now(UTC)
    wait_for(lambda: int(time.time()) > now.timestamp(), "the next second")
    return now


def rewind(repo, **fields):
    return repo.cluster.client.editor(repo.id).rewind(**fields)


def test_a_force_push_is_undone_by_time_and_that_is_undone_in_turn(cluster, cli, pushed, work):
    repo = pushed(cluster)
    good, then = repo.refs(), a_moment_between_pushes()
    work.git("push", "--force", repo.url, "main~2:main")
    bad, zone = repo.refs(), {"TZ": "Asia/Kolkata"}
    typed = then.astimezone(ZoneInfo("Asia/Kolkata")).strftime("%Y-%m-%d %H:%M:%S")

    shown = cli.run("repo", "rewind", repo.path, "--to", typed, "--dry-run", env=zone)
    main = "refs/heads/main"
    assert shown.splitlines()[1].split()[:3] == [main, bad[main][:12], good[main][:12]]
    assert f"to {typed}+05:30" in shown and repo.refs() == bad

    said = cli.run("repo", "rewind", repo.path, "--to", typed, "--yes", env=zone)
    assert repo.refs() == good
    event = repo.events()[-1]
    assert (event["old"], event["new"], event["push_options"]) == (bad[main], good[main], ["millpond.rewind"])
    cli.run(*shlex.split(said.partition("To undo that: millpond ")[2]), "--yes")
    assert repo.refs() == bad


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_a_mirror_push_is_undone_in_one_transaction(cluster, cli, tmp_path, object_format):
    repo, work = cluster.create(object_format=object_format), Work.init(tmp_path / "ours", object_format)
    work.history(1200, tagged=True)
    work.git("branch", "topic")
    work.git("update-ref", os.fsdecode(b"refs/heads/caf\xe9"), "HEAD")
    work.git("push", "--mirror", repo.url)
    good, seen = repo.refs(), repo.events()[-1]["id"]
    other = Work.init(tmp_path / "other", object_format)
    other.history(1)
    other.git("branch", "topic/wrong")
    other.git("push", "--mirror", repo.url)
    repo.optimize()

    bad = repo.events(seen)
    done = cli.json("repo", "rewind", repo.path, "--before", bad[7]["id"], "--yes")
    assert repo.refs() == good and len(done["changes"]) == len(bad) == 1204
    assert len({each["generation"] for each in repo.events(bad[-1]["id"])}) == 1
    assert "Nothing to rewind" in cli.run("repo", "rewind", repo.path, "--to", seen)
    repo.fsck()


def test_it_reaches_every_earlier_state_of_the_chosen_refs(cluster, pushed, work):
    repo, random = pushed(cluster), Random(7)
    editor, tips = cluster.client.editor(repo.id), [None, *work.git("rev-list", "main").split()]
    names = [f"refs/heads/{group}/{n}" for group in "ab" for n in range(3)]
    states = [(repo.events()[-1]["id"], repo.refs())]
    for _ in range(15):
        now = states[-1][1]
        if random.random() < 0.4:
            (cursor, then), prefix = random.choice(states), random.choice(["refs/", "refs/heads/a/"])
            rewind(repo, cursor=cursor, refs=[f"{prefix}*"])
            kept = {name: oid for name, oid in now.items() if not name.startswith(prefix)}
            assert repo.refs() == kept | {name: oid for name, oid in then.items() if name.startswith(prefix)}
        else:
            editor.update_refs(
                [(name, now.get(name), random.choice(tips)) for name in random.sample(names, 3)]
            )
        events = repo.events()
        # Any event of a transaction stands for all of it.
        last = [each["id"] for each in events if each["generation"] == events[-1]["generation"]]
        states.append((random.choice(last), repo.refs()))


def test_it_asks_and_refuses_if_a_ref_has_changed_meanwhile(cluster, cli, pushed, work):
    repo = pushed(cluster)
    good, cursor = repo.refs(), repo.events()[-1]["id"]
    work.git("push", repo.url, ":refs/tags/v1")

    def answer(text, meanwhile=lambda: None):
        keyboard, tty = pty.openpty()
        with os.fdopen(keyboard, "wb", 0) as keys, os.fdopen(tty) as stdin:
            process = cli.spawn([*cli.program, "repo", "rewind", repo.path, "--to", cursor], stdin=stdin)
            assert process.stdout.readline().startswith("REF") and "refs/tags/v1" in process.stdout.readline()
            meanwhile()
            keys.write(text)
            return process.communicate()[1]

    assert "nothing was changed" in answer(b"n\n")
    said = answer(b"y\n", lambda: work.git("push", repo.url, "main:refs/heads/new"))
    assert "refs/heads/new has changed" in said and "refs/tags/v1" not in repo.refs()
    work.git("push", repo.url, ":new")
    assert answer(b"y\n").startswith("Rewind 1 ref of") and repo.refs() == good


def test_it_takes_admin_access_and_passes_protection_only_if_told_to(cluster, cli, pushed, work):
    repo = pushed(cluster)
    good, cursor = repo.refs(), repo.events()[-1]["id"]
    work.commit()
    work.git("push", repo.url, "main", "main:refs/heads/topic", "main:refs/keep/1")
    repo.update(protected_refs=["main"], hidden_refs=["refs/keep/*"])
    bad = repo.refs()
    for access, refs in (("write", None), ("admin", ["topic"])):
        token = cluster.client.create_token([repo.path], access, refs=refs).token
        with pytest.raises(Forbidden):
            Client(cluster.url, token).editor(repo.id).rewind(cursor=cursor, override_protection=True)

    command = "repo", "rewind", repo.path, "--to", cursor, "--yes"
    assert "give --override-protection" in cli.refusal(*command, code=Forbidden.exit_code)
    assert repo.refs() == bad
    changes = cli.json(*command, "--override-protection")["changes"]
    assert [(each["ref"], each["protected"]) for each in changes] == [
        ("refs/heads/main", True),
        ("refs/heads/topic", False),
        ("refs/keep/1", False),
    ]
    assert repo.refs() == good and work.try_git("push", "--force", repo.url, "main~3:main").returncode


def test_it_names_the_objects_that_are_gone(cluster, pushed, work):
    repo = pushed(cluster)
    lost = work.commit()
    work.git("push", repo.url, "main")
    cursor = repo.events()[-1]["id"]
    work.git("push", "--force", repo.url, "main~:main", ":refs/tags/v1")
    repo.optimize(prune=True)
    for dry_run in (True, False):
        with pytest.raises(Conflict, match=f"no longer has {lost} for refs/heads/main"):
            rewind(repo, cursor=cursor, refs=["main"], dry_run=dry_run)


def test_it_refuses_what_is_no_point_in_the_feed(cluster, pushed):
    repo, now = pushed(cluster), datetime.now(UTC)
    with pytest.raises(CursorExpired, match="begins at"):
        rewind(repo.fork(), at=now - timedelta(hours=1))
    with pytest.raises(CursorExpired, match="is of repository"):
        rewind(repo.fork(), cursor=repo.events()[0]["id"])
    for fields, cause in (
        ({}, "exactly one of"),
        ({"at": now, "cursor": "1-1"}, "exactly one of"),
        ({"at": now + timedelta(hours=1)}, "in the future"),
        ({"at": now.replace(tzinfo=None)}, "'at'"),
        ({"cursor": "999999-1"}, "ahead of the events"),
        ({"cursor": "1-1", "refs": ["a..b"]}, "is not a pattern"),
    ):
        with pytest.raises(InvalidRequest, match=cause):
            rewind(repo, **fields)


def test_it_reaches_as_far_back_as_events_are_kept(new_cluster, pushed, work):
    cluster = new_cluster(1, {"event_retention": "3s"}, {"replication_factor": 1})
    repo = pushed(cluster)
    first, early = repo.events()[0]["id"], a_moment_between_pushes()
    work.git("push", repo.url, ":refs/tags/v1")
    wait_for(lambda: not repo.events(), "the events to expire")
    for fields in ({"at": early}, {"cursor": first}, {"before": first}):
        with pytest.raises(CursorExpired, match="event_retention"):
            rewind(repo, **fields)

    cluster.nodes[0].stop()
    cluster.nodes[0].configure(event_retention="1h")
    cluster.nodes[0].start()
    good, then = repo.refs(), a_moment_between_pushes()
    work.git("push", repo.url, ":refs/tags/v2")
    rewind(repo, at=then)
    assert repo.refs() == good


NOW = datetime(2026, 10, 25, 12, 0, tzinfo=ZoneInfo("Europe/Berlin"))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("2 hours ago", "2026-10-25T10:00:00+01:00"),
        (" An Hour and 30 minutes ago ", "2026-10-25T10:30:00+01:00"),
        ("1h30m", "2026-10-25T10:30:00+01:00"),
        ("1.5h ago", "2026-10-25T10:30:00+01:00"),
        (".5 hours ago", "2026-10-25T11:30:00+01:00"),
        ("friday 5pm", "2026-10-23T17:00:00+02:00"),
        ("Dec 31 17:00", "2025-12-31T17:00:00+01:00"),
        ("2.days.ago", "2026-10-23T13:00:00+02:00"),
        ("yesterday 17:30", "2026-10-24T17:30:00+02:00"),
        ("yesterday at 5pm", "2026-10-24T17:00:00+02:00"),
        ("9:15", "2026-10-25T09:15:00+01:00"),
        ("2026-10-20", "2026-10-20T00:00:00+02:00"),
        ("2026-10-20T08:00:00Z", "2026-10-20T08:00:00+00:00"),
        ("2026-10-20 08:00 UTC+2", "2026-10-20T08:00:00+02:00"),
        ("Tue Oct 20 08:00:00 2026 -0700", "2026-10-20T08:00:00-07:00"),
    ],
)
def test_a_time_is_read_as_people_type_it(typed, meant):
    assert parse_time(typed, NOW).isoformat() == meant


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        *(
            (each, "not a time")
            for each in ("", "soon", "5", "2 moons ago", "9:00 XYZT", "999999999 weeks ago")
        ),
        ("03/04/2026 10:00", "day or the month first"),
        ("10:00 3/4", "day or the month first"),
        ("Jan 1 9", "not a time"),
        ("2:30", "give its offset"),
        ("13:00", "in the future"),
    ],
)
def test_a_time_that_is_unclear_is_refused(typed, cause):
    with pytest.raises(InvalidRequest, match=cause):
        parse_time(typed, NOW)
