"""Restoring several repositories at once, finding one in older backups, and the age of the last backup."""

import json
import math
import re

import pytest

from millpond.client import Client
from millpond.cluster.errors import NotFound, Unavailable
from millpond.cluster.state.records import Pack
from millpond.node.intake import small_check
from millpond.node.storage import disk
from millpond.tools import retries
from millpond.tools.backup import restore_backup, take_backup
from millpond.tools.backup.selection import related
from tests.backup.steps import at, flip_a_byte, found, portrait, push, stored
from tests.router import wire


def test_several_are_named_and_a_missing_one_is_traced_to_its_newest_backup(source, target, folder, terminal):
    gone, *_ = (source.create(f"acme/{name}") for name in ("gone", "one", "two", "three"))
    for step in (None, None, gone.delete):
        if step:
            step()
        take_backup(source.client, folder)
    refusal = terminal.refusal("restore", folder, "acme/one", "acme/gone", "never", code=4, env=at(target))
    assert re.search(r"no repository 'acme/gone'; the newest that has it is backup 2 .*--backup 2", refusal)
    assert "'never'; no other backup has it" in refusal and not list(target.client.list_repositories())
    assert "only for one" in terminal.refusal(
        "restore", folder, "a", "b", "--as", "c", code=2, env=at(target)
    )
    restored = terminal.json("restore", folder, "acme/one", "acme/two", "ACME/one.git", env=at(target))
    assert restored["restored"] == ["acme/one", "acme/two"]


def test_a_batch_restores_the_sound_ones_and_each_of_the_rest_gets_its_own_error(
    source, target, work, folder
):
    repos = [source.create(f"many/{number}") for number in range(36)]
    for repo in (*repos[:3], repos[0]):
        push(work, repo)
    work.git("tag", "--annotate", "--message=Release", "v1")
    work.git("push", repos[1].url, "v1")
    repos[2].update(quota=10**9, visibility="public")
    push(work, repos[3], 50_000)
    take_backup(source.client, folder)
    flip_a_byte(stored(folder)[0])
    target.create("many/4")

    result = restore_backup(target.client, folder)
    assert [(each.path, each.code) for each in result.failed] == [
        ("many/3", "backup_damaged"),
        ("many/4", "conflict"),
    ]
    assert result.restored == [repo.path for repo in (*repos[:3], *repos[5:])]
    for repo in repos[:3]:
        copy = found(target, repo.path)
        assert portrait(copy) == portrait(repo)
        copy.fsck()
    batches = target.sql("SELECT request FROM audit_records WHERE action = 'install_batch'")
    assert {path for row in batches for path in json.loads(row["request"])["paths"]} >= set(result.restored)
    again = restore_backup(target.client, folder)
    assert (again.restored, again.already_restored) == ([], result.restored)


async def test_the_check_in_process_leaves_a_false_index_and_a_missing_parent_to_git(work, tmp_path):
    first, second = work.commit(), work.commit()
    paths = {}

    def pack_of(revisions):
        options = ("--revs", "--delta-base-offset", tmp_path / "pack")
        name = work.git("pack-objects", "--quiet", *options, stdin=revisions.encode())
        files = [tmp_path / f"pack-{name}.{suffix}" for suffix in ("pack", "idx")]
        paths.update({disk.identify(path.read_bytes()): path for path in files})
        return Pack(name, 3, 0, *(disk.identify(path.read_bytes()) for path in files))

    old, new = pack_of(f"{first}\n"), pack_of(f"{second}\n^{first}\n")
    assert await small_check.commits_in([old, new], paths, "sha1") == {first.encode(), second.encode()}
    assert await small_check.commits_in([new], paths, "sha1") is None
    assert await small_check.commits_in([Pack(old.name, 3, 0, old.data, new.index)], paths, "sha1") is None


def test_networks_that_share_anything_are_restored_in_turn():
    assert related({1: ["a"], 2: ["b"], 3: [], 4: ["a", "b"]}) == [[1, 2, 4], [3]]


def backup_age(cluster):
    text = wire.send(cluster.router, "GET", "/metrics", None, wire.bearer(cluster.token)).body.decode()
    return float(re.search(r"^millpond_backup_age_seconds (.*)", text, re.MULTILINE)[1])


def test_only_a_complete_backup_resets_the_age(source, folder, monkeypatch):
    source.create()
    source.sql("DELETE FROM last_backup")
    monkeypatch.setattr(retries, "_PAUSES", ())

    class Unlucky(Client):
        def capture_network(self, repository):
            raise Unavailable("its storages are down")

    assert take_backup(Unlucky(source.url, source.token), folder).missed
    assert backup_age(source) == math.inf
    take_backup(source.client, folder)
    source.sql("UPDATE last_backup SET completed_at = completed_at - interval '1 day'")
    assert 86400 <= backup_age(source) < 90000
    take_backup(source.client, folder)
    assert backup_age(source) < 3600


@pytest.mark.parametrize(("fault", "warnings"), [(NotFound, 0), (Unavailable, 1)])
def test_a_backup_stands_though_the_cluster_cannot_be_told(source, folder, monkeypatch, fault, warnings):
    monkeypatch.setattr(retries, "_PAUSES", ())

    class Deaf(Client):
        def report_backup(self):
            raise fault("no")

    taken = take_backup(Deaf(source.url, source.token), folder)
    assert (taken.backup, len(taken.warnings)) == (1, warnings)
