"""The directory: increments, damage, interruptions and old backups."""

import os
import pty
import stat
import tracemalloc
from contextlib import suppress

import pytest

from millpond.client.client import Client
from millpond.cluster.errors import Conflict, Forbidden, InvalidRequest, NotFound, Unavailable
from millpond.cluster.version import FORMAT_LEVEL
from millpond.tools import retries
from millpond.tools.backup.check import check_backups, list_backups
from millpond.tools.backup.format import Damaged
from millpond.tools.backup.restore import restore_backup
from millpond.tools.backup.take import take_backup
from tests.backup.steps import at, flip_a_byte, found, push, stored
from tests.harness.waiting import wait_for


def format_level_of(repo):
    capture = repo.cluster.client.capture_network(repo.id)
    repo.cluster.client.release_capture(capture)
    return capture.repositories[0].format_level


def test_only_what_is_new_is_copied_and_only_the_newest_are_kept(source, work, folder):
    folder.mkdir(mode=0o755)
    big, small = source.create(), source.create()
    push(work, big, 300_000)
    # A listing has its set's format level, which rises soon after the set is made.
    for repo in (big, small):
        wait_for(lambda repo=repo: format_level_of(repo) == FORMAT_LEVEL, "the format level to rise")
    assert take_backup(source.client, folder).bytes_copied > 300_000
    files = stored(folder)
    assert take_backup(source.client, folder).bytes_copied == 0 and stored(folder) == files
    assert not any(stat.S_IMODE(path.stat().st_mode) & 0o077 for path in [folder, *folder.rglob("*")])

    big.delete()
    taken = take_backup(source.client, folder, keep=2)
    assert (taken.removed, taken.bytes_freed) == ([1], 0)
    taken = take_backup(source.client, folder, keep=2)
    assert taken.removed == [2] and taken.bytes_freed > 300_000
    assert [(each.backup, each.state) for each in check_backups(folder)] == [(3, "complete"), (4, "complete")]
    assert restore_backup(source.client, folder, repository=str(small.id), to="back").restored == ["back"]


def test_an_empty_successor_does_not_oust_the_backups_of_a_lost_cluster(source, target, folder):
    source.create("acme/app")
    take_backup(source.client, folder)
    assert [take_backup(target.client, folder, keep=1).removed for _ in range(2)] == [[], [2]]
    with pytest.raises(InvalidRequest, match=r"2 clusters.* 1 \(repositories: 1\), 3 \(repositories: 0\)"):
        restore_backup(target.client, folder)
    manifest, files = folder / "backups/000001.json", stored(folder)
    flip_a_byte(manifest)
    assert take_backup(target.client, folder, keep=1).removed == [3]
    assert stored(folder) == files
    flip_a_byte(manifest)
    assert restore_backup(target.client, folder, backup=1).restored == ["acme/app"]


@pytest.mark.parametrize("fault", [Unavailable, NotFound])
def test_a_backup_that_misses_a_repository_says_so_and_deletes_nothing(source, folder, monkeypatch, fault):
    lost, _ = source.create("acme/lost"), source.create("acme/app")
    take_backup(source.client, folder)
    monkeypatch.setattr(retries, "_PAUSES", (0,))

    class Unlucky(Client):
        def capture_network(self, repository):
            if repository == lost.id:
                raise fault("its storages cannot give it")
            return super().capture_network(repository)

    taken = take_backup(Unlucky(source.url, source.token), folder, keep=1)
    assert (taken.repositories, [each.path for each in taken.missed], taken.removed) == (1, ["acme/lost"], [])
    assert [each.state for each in list_backups(folder)] == ["complete", "incomplete"]
    (failure,) = restore_backup(source.client, folder, skip_existing=True).failed
    assert failure.path == "acme/lost" and "backup 2 missed it" in failure.message


def test_damage_is_found_stays_local_and_is_mended(source, target, work, folder, terminal):
    push(work, source.create("acme/sound"))
    push(work, source.create("acme/app"), 1_500_000)
    take_backup(source.client, folder)
    flip_a_byte(stored(folder)[0])

    check = terminal.try_run("backup", folder, "--check")
    assert check.returncode == 8 and "damaged" in check.stdout
    assert check.stderr == f"millpond: backup 1: acme/app: {stored(folder)[0]} does not match its checksum\n"
    assert terminal.try_run("restore", folder, env=at(target)).returncode == 8
    assert [each.path for each in target.client.list_repositories()] == ["acme/sound"]

    assert take_backup(source.client, folder, quick=True).files_mended == 0
    assert take_backup(source.client, folder).files_mended == 1
    assert restore_backup(target.client, folder, backup=1).restored == ["acme/app"]


def test_the_loss_of_any_file_is_found(source, work, folder):
    upstream = source.create(visibility="public")
    push(work, upstream)
    push(work, upstream.fork())
    take_backup(source.client, folder)
    files = stored(folder)
    assert len(files) == 7
    for path in files:
        path.unlink()
        assert check_backups(folder)[0].faults[0].message == f"{path} is missing"
        take_backup(source.client, folder, quick=True)
        assert check_backups(folder)[0].state == "complete"

    flip_a_byte(folder / "backups/000001.json")
    assert list_backups(folder)[0].state == "damaged"
    with pytest.raises(Damaged, match=r"000001\.json"):
        restore_backup(source.client, folder, backup=1)
    assert "backup 1 is damaged" in take_backup(source.client, folder).warnings[0]
    assert take_backup(source.client, folder, keep=1).warnings
    (folder / "backups/000001.json").unlink()
    assert take_backup(source.client, folder, keep=1).warnings == []


def test_a_killed_backup_harms_nothing_and_two_never_run_at_once(source, work, folder, terminal):
    repo = source.create()
    push(work, repo)
    take_backup(source.client, folder)
    push(work, repo)

    with source.failpoint("capture-prepared") as failpoint:
        running = terminal.spawn([*terminal.program, "backup", folder, "--keep", 1], env=at(source))
        failpoint.wait_reached()
        with pytest.raises(Conflict, match="another backup"):
            take_backup(source.client, folder)
        running.kill()
        running.wait()
    assert [(each.backup, each.state) for each in check_backups(folder)] == [(1, "complete")]
    assert take_backup(source.client, folder).backup == 2


def test_a_large_pack_is_streamed_and_resumed(source, target, work, folder):
    size, repo = 24 * 2**20, source.create("acme/big")
    work.git("config", "core.compression", 0)
    push(work, repo, size)

    class Interrupted(Client):
        def read_captured_file(self, *arguments):
            chunks = super().read_captured_file(*arguments)
            yield from (next(chunks) for _ in range(8))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        take_backup(Interrupted(source.url, source.token), folder)
    assert list_backups(folder) == []

    tracemalloc.start()
    try:
        assert size / 2 < take_backup(source.client, folder).bytes_copied < size * 3 / 4
        restore_backup(target.client, folder)
        assert tracemalloc.get_traced_memory()[1] < size / 3
    finally:
        tracemalloc.stop()
    assert found(target, "acme/big").refs() == repo.refs()


def test_a_manifest_is_named_only_after_all_that_it_needs_is_synced(source, work, folder, monkeypatch):
    push(work, source.create())
    events, fsync, replace = [], os.fsync, os.replace
    monkeypatch.setattr(os, "fsync", lambda fd: (events.append(os.fstat(fd).st_ino), fsync(fd)))
    monkeypatch.setattr(os, "replace", lambda old, new: (events.append(str(new)), replace(old, new)))
    take_backup(source.client, folder)

    manifest = folder / "backups/000001.json"
    committed = events.index(str(manifest))
    for path in [*stored(folder), manifest]:
        named = events.index(str(path))
        assert path.stat().st_ino in events[:named]
        until = None if path == manifest else committed
        assert path.parent.stat().st_ino in events[named:until]


def test_a_terminal_gets_a_progress_bar(source, folder, terminal):
    source.create("acme/app")
    ours, theirs = pty.openpty()
    running = terminal.spawn([*terminal.program, "backup", folder], env=at(source), stderr=theirs)
    os.close(theirs)
    shown = b""
    with os.fdopen(ours, "rb", buffering=0) as screen, suppress(OSError):
        while chunk := screen.read(4096):
            shown += chunk
    assert running.wait() == 0 and b"acme/app" in shown and b"1/1" in shown


def test_mistakes_are_named(source, folder, tmp_path):
    client = source.client
    source.create("acme/app")
    (tmp_path / "notes.txt").touch()
    with pytest.raises(InvalidRequest, match="not empty, and is not a backup directory"):
        take_backup(client, tmp_path)
    with pytest.raises(InvalidRequest, match="is not a directory"):
        take_backup(client, tmp_path / "notes.txt")
    with pytest.raises(NotFound, match="not a backup directory"):
        restore_backup(client, folder)
    with pytest.raises(Forbidden):
        take_backup(Client(source.url, client.create_token(["acme/*"], "admin").token), folder)
    assert not folder.exists()

    take_backup(client, folder)
    with pytest.raises(NotFound, match="no backup 7"):
        restore_backup(client, folder, backup=7)
    with pytest.raises(NotFound, match="no repository 'acme/ap'"):
        restore_backup(client, folder, repository="acme/ap")
    (failure,) = restore_backup(client, folder, repository="acme/app", to="a b").failed
    assert "cannot be a repository's path" in failure.message
    (folder / "millpond-backup.json").write_text('{"format": 3}')
    with pytest.raises(InvalidRequest, match="has format 3, and this release reads 1 and 2"):
        take_backup(client, folder)
