"""Today's daemons, on the data directories and the database of an earlier commit's killed cluster."""

import json
from pathlib import Path

import pytest

from millpond.node.git.fsck import ACCEPTABLE
from tests.harness.git import parse_refs
from tests.harness.lfs import Lfs
from tests.harness.repo import Repo
from tests.harness.waiting import wait_for
from tests.upgrade.fixture import UpgradedCluster

pytestmark = pytest.mark.slow

FIXTURES = sorted(path.parent for path in Path(__file__).parent.glob("fixtures/*/expected.json"))
assert FIXTURES


@pytest.fixture(scope="module", params=FIXTURES, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.fixture(scope="module")
def expected(folder):
    return json.loads((folder / "expected.json").read_bytes())


@pytest.fixture(scope="module")
def upgraded(folder, expected, tmp_path_factory, database_server, ports):
    with database_server.database() as url:
        cluster = UpgradedCluster(tmp_path_factory.mktemp("upgraded"), url, ports)
        try:
            cluster.start_from(folder)
            cluster.wait_until_ready()
            cluster.finish({"id": expected["open_job"]}, timeout=60)
        except Exception as error:
            for name, text in cluster.unchecked_logs().items():
                error.add_note(f"--- {name}\n{text[-2000:]}")
            raise
        else:
            yield cluster
        finally:
            cluster.close()


def cut_to(shape, value):
    """Without the fields that have been added since `shape` was written."""
    if isinstance(shape, dict) and isinstance(value, dict):
        return {key: cut_to(shape[key], value[key]) for key in shape if key in value}
    return value


def undated(record):
    return {key: value for key, value in record.items() if not key.endswith("_at")}


def test_every_repository_has_its_settings_and_refs_and_takes_a_push(upgraded, expected, tmp_path):
    for each in expected["repositories"]:
        settings, repo = dict(each["settings"]), Repo(upgraded, each["settings"])
        found = repo.info()
        assert found["generation"] >= settings.pop("generation")
        assert cut_to(settings, found) == settings

        mirror = repo.clone(tmp_path / str(repo.id), "--mirror")
        assert parse_refs(mirror.git("show-ref")) == each["refs"]
        assert mirror.git("symbolic-ref", "--short", "HEAD") == settings["default_branch"]

        tip = mirror.git("commit-tree", "-p", "HEAD", "-m", "After the upgrade", "HEAD^{tree}")
        mirror.git("push", repo.url, f"{tip}:refs/heads/upgraded")
        assert repo.refs() == each["refs"] | {"refs/heads/upgraded": tip}
        *earlier, last = repo.events()
        assert last["new"] == tip
        if (told := expected.get("events", {}).get(str(repo.id))) is not None:
            # An id that lacks the repository's is the same cursor.
            full = [each if each.count("-") == 2 else f"{repo.id}-{each}" for each in told]
            assert [event["id"] for event in earlier] == full
            assert all(repo.events(each) == [*earlier[n:], last] for n, each in enumerate(told, 1))
        repo.fsck(*(ACCEPTABLE if settings.get("accept_faults") else ()))


def test_what_was_deleted_or_renamed_stays_gone(upgraded, expected):
    paths = {repo.path for repo in upgraded.client.list_repositories()}
    assert paths >= {each["settings"]["path"] for each in expected["repositories"]}
    assert not paths & set(expected["gone"])


def test_jobs_and_tokens_are_kept(upgraded, expected):
    for kind in ("jobs", "tokens"):
        found = {each["id"]: each for each in upgraded.api("GET", f"/{kind}")["items"]}
        for record in expected[kind]:
            assert cut_to(undated(record), found[record["id"]]) == undated(record)


def test_rules_keys_and_issuers_are_kept(upgraded, expected):
    for route, answer in expected.get("answers", {}).items():
        found = upgraded.api("GET", route)
        for before, now in zip(answer.get("items", [answer]), found.get("items", [found]), strict=True):
            assert cut_to(undated(before), now) == undated(before)


def test_the_trash_is_kept(upgraded, expected):
    kept = expected.get("trash", [])
    assert [each.path for each in upgraded.client.trash.list()] == [each["path"] for each in kept]
    for each in kept:
        assert Repo(upgraded, upgraded.api("POST", f"/trash/{each['id']}/restore")).refs() == each["refs"]


def test_blocks_are_kept(upgraded, expected):
    assert {each.object: each.repositories for each in upgraded.client.list_blocks()} == expected.get(
        "blocks", {}
    )


def test_lfs_objects_and_locks_are_kept_and_more_can_be_added(upgraded, expected):
    wait_for(lambda: not upgraded.client.get_upgrade().waits_for, "every set to rise")
    for repository_id, held in expected.get("lfs", {}).items():
        lfs = Lfs(Repo(upgraded, upgraded.api("GET", f"/repositories/{repository_id}")))
        assert all(lfs.can_read(text.encode() * times) for text, times in held["objects"].items())
        assert [lock["path"] for lock in lfs.request("GET", "locks").json["locks"]] == held["locks"]
    lfs = Lfs(Repo(upgraded, expected["repositories"][0]["settings"]).fork())
    assert lfs.upload(b"new") and lfs.can_read(b"new")


def test_an_open_intent_is_finished(upgraded, expected):
    wish = expected["open_intent"]
    wait_for(lambda: not upgraded.sql("SELECT FROM intents"), "the intent to be finished")
    assert upgraded.client.get_repository(wish["path"]).visibility == wish["visibility"]


def test_an_old_network_takes_a_new_fork_and_a_repack(upgraded, expected):
    known = [each["settings"] for each in expected["repositories"]]
    parent = Repo(upgraded, next(each for each in known if each["network"]))
    fork = parent.fork()
    parent.optimize()
    assert fork.id > max(each["id"] for each in known)
    assert fork.refs() == parent.refs()
    fork.fsck()


def test_the_upgrade_finishes_and_the_database_is_not_taken_for_an_old_one(upgraded):
    wait_for(lambda: not upgraded.client.get_upgrade().waits_for, "every set to rise")
    assert not upgraded.client.finish_upgrade().older_routers_can_start
    assert upgraded.sql("SELECT went_back_at FROM catalog_state")[0]["went_back_at"] is None
    assert upgraded.client.status().state == "healthy"
