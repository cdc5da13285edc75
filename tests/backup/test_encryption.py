"""Encrypted backups: keys, damage, and what a restore brings back only when asked."""

import codecs
import os
import re

import pytest

from millpond.client import Client
from millpond.cluster.api.models import ExportedToken, ImportAccess
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.node.storage import disk
from millpond.tools.backup import Damaged, WrongKey, list_backups, read_key, restore_backup, take_backup
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.encryption import Encrypted
from millpond.tools.backup.keys import parse_key
from tests.backup.steps import at, flip_a_byte, found, push, stored

KEY = "a key that is long enough"
MIB = 2**20


@pytest.mark.parametrize(
    "saved",
    [
        f"{KEY}\n".encode(),
        f"{KEY}\r\n".encode(),
        codecs.BOM_UTF8 + KEY.encode(),
        f"{KEY}\r\n".encode("utf-16"),
    ],
)
def test_a_key_file_reads_the_same_however_it_was_saved(saved, tmp_path):
    (tmp_path / "key").write_bytes(saved)
    assert parse_key(read_key(tmp_path / "key")) == KEY.encode()


@pytest.mark.parametrize("saved", [b"", b"short", b"\x80" * 32, f"{KEY}\n{KEY}".encode()])
def test_a_file_that_is_no_key_is_refused(saved, tmp_path):
    (tmp_path / "key").write_bytes(saved)
    with pytest.raises(InvalidRequest, match="openssl rand"):
        parse_key(read_key(tmp_path / "key"))


def test_files_of_any_size_come_back_and_an_interrupted_one_resumes(folder):
    with BackupDirectory.for_writing(folder, KEY) as directory:
        for size in (0, 1, MIB, MIB + 1, 3 * MIB):
            data, offsets = os.urandom(size), []

            def source(offset, data=data, offsets=offsets):
                offsets.append(offset)
                yield data[offset:]
                if len(offsets) == 1:
                    raise ConnectionError

            file = disk.identify(data)
            if size:
                with pytest.raises(ConnectionError):
                    directory.files.receive(file, source)
            directory.files.receive(file, source)
            assert b"".join(directory.files.read(file)) == data
            assert offsets[1:] in ([], [size // MIB * MIB]) and file.digest not in directory.files.describe(
                file
            )


def test_chunks_that_are_moved_or_dropped_are_noticed(folder):
    data, unit = os.urandom(3 * MIB), Encrypted.unit
    with BackupDirectory.for_writing(folder, KEY) as directory:
        directory.files.receive(file := disk.identify(data), lambda offset: iter([data]))
        (path,) = stored(folder)
        first, second, third = (path.read_bytes()[start : start + unit] for start in (0, unit, 2 * unit))
        for changed in (second + first + third, first + second):
            path.write_bytes(changed)
            with pytest.raises(Damaged):
                next(directory.files.read(file))


def test_a_wrong_key_is_told_apart_from_damage(source, target, work, folder, terminal, tmp_path):
    push(work, repo := source.create("acme/app"), 100_000)
    (key_file := tmp_path / "key").write_text(KEY + "\n")
    terminal.run("backup", folder, "--key-file", key_file, env=at(source))
    wrong = {"MILLPOND_BACKUP_KEY": KEY.upper()}
    assert "the key is wrong" in terminal.refusal("backup", folder, "--check", code=3, env=wrong)
    assert "is encrypted" in terminal.refusal("backup", folder, code=3, env=at(source))
    empty = at(source) | {"MILLPOND_BACKUP_KEY": ""}
    assert "a backup key is" in terminal.refusal("backup", tmp_path / "other", code=2, env=empty)

    flip_a_byte(stored(folder)[0])
    assert terminal.try_run("backup", folder, "--check", "--key-file", key_file).returncode == 8
    assert take_backup(source.client, folder, key=KEY, keep=1).files_mended == 1
    restore_backup(target.client, folder, key=KEY, with_access=True)
    assert found(target, "acme/app").refs() == repo.refs()

    with pytest.raises(WrongKey):
        list_backups(folder, key=KEY.upper())
    marker = folder / "millpond-backup.json"
    sound = marker.read_text()
    for damaged in (re.sub(r'"salt":"\w', '"salt":"x', sound), sound.replace('"format":2', '"format":3'), ""):
        marker.write_text(damaged)
        with pytest.raises(Damaged, match=r"millpond-backup\.json is damaged; copy millpond-backup\.copy"):
            list_backups(folder, key=KEY)
    marker.unlink()
    with pytest.raises(Damaged, match="is missing; copy"):
        take_backup(source.client, folder, key=KEY)
    marker.write_text((folder / "millpond-backup.copy.json").read_text())
    assert len(list_backups(folder, key=KEY)) == 1


def test_the_last_backup_with_tokens_is_kept_while_a_router_exports_none(source, folder):
    class OfAnOlderRouter(Client):
        def export_access(self):
            raise NotFound("no such route")

    take_backup(source.client, folder, key=KEY)
    older = OfAnOlderRouter(source.url, source.token)
    assert [take_backup(older, folder, key=KEY, keep=1).removed for _ in range(2)] == [[], [2]]
    assert take_backup(source.client, folder, key=KEY, keep=1).removed == [1, 3]


def test_a_webhook_that_cannot_come_back_keeps_no_token_away(source, target, folder, receiver):
    source.client.feed(source.create("acme/app").id).create_webhook(f"{receiver.url}/{'é' * 700}")
    source.client.create_token(["*"], "read", name="beside a long webhook")
    take_backup(source.client, folder, key=KEY)
    (note,) = restore_backup(target.client, folder, key=KEY, with_access=True).access.notes
    assert "is left out" in note
    assert "beside a long webhook" in [each.name for each in target.client.list_tokens()]


def test_a_plain_backup_takes_no_key_and_has_no_tokens(source, folder):
    take_backup(source.client, folder)
    assert (folder / "millpond-backup.json").read_text() == '{"format":1}\n'
    with pytest.raises(InvalidRequest, match="is not encrypted, and a key was given"):
        take_backup(source.client, folder, key=KEY)
    with pytest.raises(InvalidRequest, match=r"has no tokens.*it is not encrypted"):
        restore_backup(source.client, folder, with_access=True)


def test_restoring_one_repository_brings_back_its_webhooks_and_no_revoked_token(source, folder, receiver):
    repo, token = source.create("acme/app"), source.client.create_token(["*"], "read")
    source.client.feed(repo.id).create_webhook(receiver.url)
    take_backup(source.client, folder, key=KEY)
    source.client.revoke_token(token.id)
    repo.delete()
    stranger = source.create("acme/app")
    options = {"key": KEY, "with_access": True, "repository": "acme/app"}
    assert restore_backup(source.client, folder, skip_existing=True, **options).access.webhooks == 0
    stranger.delete()
    added = restore_backup(source.client, folder, **options).access
    assert (added.tokens, added.webhooks) == (0, 1)


def test_an_import_with_one_bad_token_adds_none(source):
    now = source.client.create_token(["*"], "read").created_at
    good, bad = (ExportedToken(digit * 64, "imported", [path], "read", now) for digit, path in ("1*", "2 "))
    with pytest.raises(InvalidRequest):
        source.client.import_access(ImportAccess([good, bad]))
    assert "imported" not in [each.name for each in source.client.list_tokens()]
