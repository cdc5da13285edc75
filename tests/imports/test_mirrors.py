"""Mirrors: imported repositories that the routers keep in step with their origins."""

import json
import random
from datetime import datetime, timedelta

import pytest

from millpond.client import Client
from millpond.cluster.errors import Conflict, Forbidden, InvalidRequest
from millpond.router.imports.mirrors import pause_after
from tests.backup.steps import at, found
from tests.harness.origin import Response
from tests.harness.waiting import wait_for
from tests.health.operating import Operator

NEVER = 10**7


@pytest.fixture
def mirror_of(cluster, origin):
    """The origin has a commit, and needs a password. The mirrors are deleted before it stops."""
    origin.work.commit()
    origin.credentials, made = "me:s3cret", []

    def make(**fields):
        made.append(cluster.import_from(origin.url_with("me:s3cret"), **fields))
        return made[-1]

    yield make
    for repo in made:
        repo.delete()


def make_due(repo):
    """Wait for the scheduled sync that follows, and return how it went."""
    before = repo.info()["mirror"]["last_sync_at"]
    repo.cluster.sql("UPDATE mirrors SET due_at = now() WHERE repository_id = $1", repo.id)
    return wait_for(lambda: (now := repo.info()["mirror"])["last_sync_at"] != before and now, "a sync")


def pause_in(mirror):
    start, end = (datetime.fromisoformat(mirror[name]) for name in ("last_sync_at", "next_sync_at"))
    return (end - start).total_seconds()


def test_pauses_are_spread_and_back_off_up_to_a_limit():
    chance, minute = random.Random(1), timedelta(minutes=1)
    for interval, failures, minutes in [(1, 0, 1), (1, 1, 2), (1, 3, 8), (1, 10**6, 360), (1440, 5, 1440)]:
        ratios = [pause_after(interval * minute, failures, chance) / minute / minutes for _ in range(200)]
        assert 0.9 <= min(ratios) < 0.92 and 1.08 < max(ratios) <= 1.1


def test_a_mirror_follows_its_origin_by_itself(cluster, origin, mirror_of):
    origin.work.git("branch", "gone")
    repo = mirror_of(sync_interval=1)
    origin.work.git("branch", "--move", "gone", "new")
    origin.work.git("commit", "--quiet", "--amend", "--message", "Rewritten")
    wait_for(lambda: repo.refs() == origin.refs(), "the mirror to follow")
    assert {each["actor"] for each in repo.events()} == {"mirror"}
    wait_for(lambda: repo.info()["mirror"]["last_success_at"], "the result")

    stopped = repo.update(sync_interval=None)
    assert (stopped["sync_interval"], stopped["mirror"]["next_sync_at"]) == (None, None)
    assert cluster.sql("SELECT FROM mirrors WHERE repository_id = $1", repo.id) == []
    origin.work.commit()
    repo.update(sync_interval=1)
    wait_for(lambda: repo.refs() == origin.refs(), "the mirror to follow again")


def test_failures_back_off_and_show_until_a_sync_succeeds(cluster, origin, mirror_of, terminal):
    repo, operator = mirror_of(sync_interval=3600), Operator(cluster, terminal)
    origin.credentials = "me:changed"
    for failures in (1, 2):
        mirror = make_due(repo)
        assert mirror["failures"] == failures and "credentials" in mirror["last_error"]
        assert pause_in(mirror) == pytest.approx(3600 * 2**failures, rel=0.1)
    assert "failed (2 in a row): the origin" in terminal.run("repo", "show", repo.path)
    assert operator.metric("mirrors", state="failing") == 1

    env = {"MILLPOND_ORIGIN_PASSWORD": "changed"}
    terminal.run("repo", "update", repo.path, "--sync-url", origin.url_with("me"), env=env)
    mirror = wait_for(lambda: (now := repo.info()["mirror"])["failures"] == 0 and now, "a sync at once")
    assert (mirror["last_success_at"], mirror["last_error"]) == (mirror["last_sync_at"], None)
    assert pause_in(mirror) == pytest.approx(3600, rel=0.1)
    assert (operator.metric("mirrors", state="failing"), operator.metric("mirrors", state="ok")) == (0, 1)

    said = json.dumps([repo.info(), cluster.api("GET", "/audit"), cluster.api("GET", "/jobs")])
    said += "".join(cluster.unchecked_logs().values())
    journals = b"".join(
        path.read_bytes() for path in cluster.directory.path.glob("node-*/sets/*/log/journal")
    )
    assert journals and not any(
        each in said or each.encode() in journals for each in ("s3cret", "me:changed")
    )


@pytest.mark.parametrize("filter_spec", [None, "blob:none"])
def test_an_origin_that_has_become_another_project_changes_nothing(origin, mirror_of, filter_spec):
    repo = mirror_of(sync_interval=NEVER, filter=filter_spec)
    refs = repo.refs()
    origin.work.git("update-ref", "-d", "refs/heads/main")
    assert "shares no history" in make_due(repo)["last_error"]
    assert repo.refs() == refs


def test_an_earlier_import_becomes_a_mirror_only_through_a_cluster_admin(cluster, origin, mirror_of):
    repo = mirror_of()
    owner = Client(cluster.url, cluster.client.create_token([repo.path], "admin").token)
    for change in ({"sync_interval": NEVER}, {"sync_url": origin.url}):
        with pytest.raises(Forbidden, match="whole cluster"):
            owner.update_repository(repo.path, **change)
    assert repo.update(sync_interval=NEVER)["mirror"]["origin"] == origin.url
    assert owner.update_repository(repo.path, sync_interval=NEVER + 1).sync_interval == NEVER + 1
    origin.work.commit()
    owner.wait_for_job(owner.sync_repository(repo.path))
    assert repo.refs() == origin.refs() and repo.info()["mirror"]["last_success_at"]
    assert repo.fork().info()["mirror"] is None

    forgotten = repo.update(sync_url=None)
    assert (forgotten["mirror"], forgotten["sync_interval"]) == (None, None)
    with pytest.raises(Conflict, match="give sync_url"):
        cluster.client.update_repository(repo.id, sync_interval=NEVER)


def test_the_owner_of_a_fork_cannot_sync_with_its_parents_credentials(cluster, mirror_of):
    fork = mirror_of(filter="blob:none", visibility="public").fork()
    owner = Client(cluster.url, cluster.client.create_token([fork.path], "admin").token)
    with pytest.raises(Forbidden, match="whole cluster"):
        owner.update_repository(fork.id, sync_interval=NEVER)
    with pytest.raises(InvalidRequest, match="null sync_url"):
        owner.update_repository(fork.id, sync_interval=NEVER, sync_url=None)
    assert fork.info()["sync_interval"] is None


def test_credentials_that_have_expired_delete_no_hidden_ref(origin, mirror_of):
    origin.work.git("branch", "hidden")
    repo = mirror_of(sync_interval=NEVER)
    origin.credentials = None
    origin.front = lambda request, backend: (
        Response(401, {"WWW-Authenticate": "Basic"})
        if "Authorization" in request.headers
        else backend(request)
    )
    assert "refused the credentials" in repo.sync()["left_out"][0]["reason"]
    origin.work.git("config", "uploadpack.hideRefs", "refs/heads/hidden")
    assert "does not show refs/heads/hidden" in make_due(repo)["last_error"]
    assert repo.refs() == origin.refs()


def test_a_slow_sync_does_not_undo_a_later_one(cluster, origin, new_origin, mirror_of):
    repo = mirror_of(sync_interval=NEVER)
    origin.work.commit()
    with origin.stalled(at_packs=True):
        origin.requests.clear()
        slow = cluster.begin(f"{repo.route}/sync")
        wait_for(lambda: origin.pack_requests, "the first sync to have listed the refs")
        later = new_origin()
        later.work.git("pull", "--quiet", origin.work.path)
        later.work.commit()
        later.work.git("tag", "v2")
        origin.work.git("pull", "--quiet", "--tags", later.work.path, "main")
        repo.sync(url=later.url)
    cluster.finish(slow)
    assert repo.refs() == later.refs() and [each for each in repo.events() if not each["new"]] == []


def test_an_old_commit_that_a_thin_pack_builds_on_is_not_taken_for_a_graft(origin, mirror_of):
    work, text = origin.work, "".join(f"Line {number} of a long message\n" for number in range(200))
    work.git("commit", "--quiet", "--allow-empty", "--message", text)
    repo = mirror_of(sync_interval=NEVER)
    work.git("update-ref", "refs/keep-around/old", "HEAD")
    work.git("config", "uploadpack.hideRefs", "refs/keep-around")
    work.git("commit", "--quiet", "--amend", "--allow-empty", "--message", text[:-30])
    work.git("repack", "-adfb")
    assert repo.sync() == {"created": 0, "updated": 1, "deleted": 0, "left_out": []}


def test_what_a_scheduled_sync_does_not_bring_stays_on_show(origin, mirror_of):
    repo, oid = mirror_of(sync_interval=NEVER), "cd" * 32
    tip = origin.work.commit(
        "a.bin", f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize 123\n"
    )
    older = origin.work.git("commit-tree", "-m", "From before the conversion", "HEAD^{tree}")
    (origin.work.path / ".git/info").mkdir(exist_ok=True)
    (origin.work.path / ".git/info/grafts").write_text(
        f"{tip} {origin.work.git('rev-parse', 'HEAD~')} {older}\n"
    )
    grafts, lfs, advice = make_due(repo)["notes"]
    assert oid in lfs and older in grafts and "graft" in grafts
    assert make_due(repo)["notes"] == [grafts, lfs, advice]
    assert repo.sync()["notes"] == [lfs, advice]


def test_a_url_that_a_sync_is_given_replaces_the_mirrors_only_if_it_works(cluster, origin, mirror_of):
    repo = mirror_of(sync_interval=NEVER)
    cluster.finish(cluster.begin(f"{repo.route}/sync", {"url": origin.url_with("me:wrong")}), "failed")
    assert repo.info()["mirror"]["failures"] == 0
    origin.credentials = "me:changed"
    repo.sync(url=origin.url_with("me:changed"))
    origin.work.commit()
    assert repo.sync()["updated"] == 1


def test_a_partial_mirror_stays_one_when_it_is_hydrated(cluster, origin, mirror_of):
    repo = mirror_of(sync_interval=NEVER, filter="blob:none")
    with pytest.raises(Conflict, match="repo sync --from"):
        cluster.client.update_repository(repo.id, sync_url=origin.url)
    assert repo.hydrate()["mirror"]["origin"] == origin.url
    origin.work.commit()
    assert make_due(repo)["last_error"] is None and repo.refs() == origin.refs()


def test_an_interval_needs_an_origin(cluster):
    with pytest.raises(Conflict, match="give sync_url"):
        cluster.client.update_repository(cluster.create().id, sync_interval=60)
    status, answer = cluster.request("POST", "/repositories", {"path": "a/b", "sync_interval": 60})
    assert status == 400 and "needs import_url" in answer["error"]["message"]
    with pytest.raises(InvalidRequest, match="sync_interval"):
        cluster.client.import_repository("a/b", "http://origin.invalid/b", sync_interval=0)


def test_the_command_makes_a_mirror_and_names_the_lfs_objects_that_stay_behind(cluster, origin, terminal):
    oid, path = "ab" * 32, cluster.unused_path()
    origin.work.commit(".gitattributes", "*.bin filter=lfs\n")
    origin.work.commit("a.bin", f"version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize 12345\n")
    done = terminal.try_run("repo", "import", origin.url, path, "--sync-interval", "90d", env=at(cluster))
    repo = found(cluster, path)
    assert repo.info()["sync_interval"] == 90 * 24 * 3600
    repo.delete()
    assert done.returncode == 0 and "LFS" in done.stderr and oid in done.stderr

    body = {"path": path, "import_url": origin.url, "filter": "blob:none"}
    assert "LFS" in cluster.api("POST", "/repositories", body)["notes"][0]
