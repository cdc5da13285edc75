"""Backups hold each LFS object once, and a restored repository can read all that it could."""

import os
import time
from types import SimpleNamespace

import msgspec
import pytest
from msgspec.structs import replace

from millpond.cluster.api.models import BeginIntake, InstallRepository, Upload
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.state.export import Objects, RepositoryExport
from millpond.node.storage import lfs_index
from millpond.node.storage.disk import identify
from millpond.node.storage.lfs_index import Row
from millpond.tools.backup import check_backups, restore_backup, take_backup
from tests.backup.steps import flip_a_byte, found, stored
from tests.harness.lfs import Lfs, copies_on_disk, oid_of, push_objects
from tests.harness.waiting import wait_for

SIZE = 100_000


@pytest.fixture(scope="module")
def own_cluster(running_cluster):
    """A backup takes every repository, so the shared cluster will not do."""
    with running_cluster(nodes=1, node_settings={"checkpoint_interval": "200ms"}) as cluster:
        yield cluster


@pytest.fixture
def source(own_cluster):
    yield own_cluster
    delete_all(own_cluster)
    own_cluster.check()


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "backup"


def contents(count):
    return [os.urandom(SIZE) for _ in range(count)]


def readable(repo, *objects):
    return [Lfs(repo).can_read(data) for data in objects]


def delete_all(cluster, *objects):
    for repository in list(cluster.client.list_repositories()):
        cluster.client.delete_repository(repository.id, permanent=True)
    wait_for(lambda: not any(copies_on_disk(cluster, data) for data in objects), "the objects to go")


def restore(cluster, folder, **options):
    result = restore_backup(cluster.client, folder, **options)
    assert result.failed == []
    return result


def test_objects_are_saved_once_and_restored_forks_share_them_again(source, work, folder):
    shared, private, lone = everything = contents(3)
    upstream = source.create("acme/app", visibility="public")
    push_objects(upstream, work, {"a.bin": shared})
    upstream.fork("you/app")
    push_objects(upstream.fork("me/app", visibility="private"), work, {"b.bin": private})
    push_objects(parent := source.create("acme/lone"), work, {"c.bin": lone})
    parent.fork("acme/copy")
    parent.update(require_lfs_objects=True)

    assert 3 * SIZE < take_backup(source.client, folder).bytes_copied < 3.2 * SIZE
    assert take_backup(source.client, folder).bytes_copied == 0
    delete_all(source, *everything)
    assert 3 * SIZE < restore(source, folder).bytes_sent < 3.2 * SIZE

    found(source, "me/app").optimize(prune=True)
    assert {
        each.path: readable(found(source, each.path), *everything)
        for each in source.client.list_repositories()
    } == {
        "acme/app": [True, False, False],
        "you/app": [True, False, False],
        "me/app": [True, True, False],
        "acme/lone": [False, False, True],
        "acme/copy": [False, False, True],
    }
    capture = source.client.capture_network("you/app")
    source.client.release_capture(capture)
    assert capture.pool.objects.lfs and [bool(each.objects.lfs) for each in capture.repositories] == [
        False,
        False,
        True,
    ]
    assert [found(source, path).info()["require_lfs_objects"] for path in ("acme/lone", "acme/copy")] == [
        True,
        False,
    ]


def test_a_member_that_joins_the_pool_of_an_older_backup_gets_what_that_lacks(source, work, folder):
    old, new = contents(2)
    upstream = source.create("acme/app", visibility="public")
    push_objects(upstream, work, {"a.bin": old})
    upstream.fork("you/app")
    take_backup(source.client, folder)
    Lfs(upstream).upload(new)
    upstream.fork("me/app")
    take_backup(source.client, folder)
    delete_all(source, old, new)

    restore(source, folder, backup=1)
    restore(source, folder, repository="me/app")

    member, older = found(source, "me/app"), found(source, "you/app")
    assert member.network()["id"] == older.network()["id"]
    assert readable(member, old, new) == [True, True] and readable(older, old, new) == [True, False]


def test_check_finds_a_damaged_object_and_keep_frees_only_the_unneeded(source, work, folder):
    kept, dropped = contents(2)
    push_objects(source.create("acme/kept"), work, {"a.bin": kept})
    Lfs(source.create("acme/gone")).upload(dropped)
    take_backup(source.client, folder)
    flip_a_byte(next(path for path in stored(folder) if path.name == oid_of(kept)))

    (fault,) = check_backups(folder)[0].faults
    assert fault.path == "acme/kept" and oid_of(kept) in fault.message
    delete_all(source, kept)
    (failure,) = restore_backup(source.client, folder, repository="acme/kept").failed
    assert failure.code == "backup_damaged" and list(source.client.list_repositories()) == []

    Lfs(source.create("acme/kept")).upload(kept)
    taken = take_backup(source.client, folder, keep=1)
    assert taken.files_mended == 1 and check_backups(folder)[0].state == "complete"
    assert {oid_of(kept), oid_of(dropped)} & {path.name for path in stored(folder)} == {oid_of(kept)}


def test_a_capture_keeps_its_objects_and_gives_no_others(source):
    held, unheld, other = contents(3)
    for data, path in ((held, "acme/held"), (unheld, "acme/unheld"), (other, "acme/other")):
        Lfs(source.create(path)).upload(data)
    capture = source.client.capture_network("acme/held")
    with pytest.raises(NotFound):
        list(source.client.read_captured_file(capture, identify(other)))

    delete_all(source, unheld)

    assert b"".join(source.client.read_captured_file(capture, identify(held))) == held
    source.client.release_capture(capture)


def test_an_object_that_every_storage_has_lost_keeps_nothing_else_out_of_a_backup(source, work, folder):
    sound, lost = contents(2)
    push_objects(repo := source.create("acme/app"), work, {"a.bin": sound, "b.bin": lost})
    repo.settle()
    wait_for(
        lambda: not any("/staged/" in path for path in copies_on_disk(source, lost)), "the upload to end"
    )
    for path in copies_on_disk(source, lost):
        os.unlink(path)  # noqa: PTH108

    taken = take_backup(source.client, folder)

    (warning,) = taken.warnings
    assert taken.missed == [] and "acme/app" in warning and oid_of(lost) in warning
    assert check_backups(folder)[0].state == "complete"
    repo.delete()
    assert "lacks LFS objects" in restore(source, folder).notes[0]
    assert readable(found(source, "acme/app"), sound, lost) == [True, False]


def test_a_backup_from_a_cluster_whose_clock_was_ahead_is_restored(source, folder, monkeypatch):
    (data,) = contents(1)
    Lfs(repo := source.create("acme/app")).upload(data)
    take_backup(source.client, folder)
    repo.delete()
    earlier = int(time.time()) - 3600
    monkeypatch.setattr("millpond.tools.backup.lfs.time", SimpleNamespace(time=lambda: earlier))

    restore(source, folder)

    capture = source.client.capture_network("acme/app")
    source.client.release_capture(capture)
    assert [each.oldest for each in capture.repositories[0].objects.lfs] == [earlier]
    assert Lfs(found(source, "acme/app")).can_read(data)


def test_the_cluster_checks_the_indexes_that_it_takes_in(source):
    client, (data, unsent) = source.client, contents(2)
    intake = client.begin_intake(BeginIntake("acme/new"))

    def sent(data):
        client.send_file(intake, identify(data), [data])
        return identify(data)

    def listed(*rows):
        sent((new := lfs_index.build(rows)).data)
        return new.index

    def install(*indexes, pool=None, **fields):
        file = sent(
            msgspec.json.encode(RepositoryExport(b"refs/heads/main", sent(b""), Objects(lfs=indexes), pool))
        )
        client.install_repository(
            intake, InstallRepository("acme/new", Upload(file.digest, file.size), **fields)
        )

    sound = listed(row := Row.of(sent(data), 0))
    for index, cause in [
        (replace(sound, file=sent(b"no index")), "not an LFS index"),
        (replace(sound, file=sent((made := lfs_index.build([row]).data) + made[8:])), "not in order"),
        (replace(sound, objects=2), "not as it is listed"),
        (replace(sound, size=-1), "not as it is listed"),
        (listed(row._replace(date=int(time.time()) + 3600)), "in the future"),
        (listed(row._replace(size=1)), "does not have the 1 bytes"),
    ]:
        with pytest.raises(InvalidRequest, match=cause):
            install(index)
    with pytest.raises(InvalidRequest, match="has been purged"):
        install(sound, blocked=[oid_of(data)])
    with pytest.raises(InvalidRequest, match="only a new public pool"):
        install(pool=Objects(lfs=(sound,)), pool_origin="elsewhere", pool_visibility="private")
    with pytest.raises(NotFound, match="was not sent"):
        install(listed(row, Row.of(identify(unsent), 0)))
    assert list(client.list_repositories()) == []

    install(sound)
    assert Lfs(found(source, "acme/new")).can_read(data)
