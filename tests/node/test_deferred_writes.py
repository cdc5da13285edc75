"""A replica that defers small pushes, syncs and starts again, with a real disk and no peer."""

import errno
import os
import time
import zlib
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from millpond.cluster.errors import ReplicaBehind
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.records import NO_REFS
from millpond.node.git.refs import RefTable, changes_in
from millpond.node.git.small_packs.encoding import BLOB, Entry, Object, write_pack
from millpond.node.moves.revival import prepare_revival
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.context import ReplicaContext
from millpond.node.replicas.directory import ReplicaDirectory
from millpond.node.replicas.replica import Replica
from millpond.node.storage import disk
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_store import LfsStore


async def nothing(*_):
    pass


def pack_of(text):
    blob = Object(BLOB, text)
    return write_pack([Entry(blob.id("sha256"), BLOB, len(text), None, zlib.compress(text))], "sha256")


def creation_of(repository_id, path):
    return e.CreateRepository(
        repository_id=repository_id,
        path=path,
        object_format="sha256",
        visibility="public",
        head=b"refs/heads/main",
    )


class LoneMember:
    def __init__(self, folder):
        self.store, self.background = FileStore(folder), Background()
        self.context = context = ReplicaContext(
            node="node",
            folder=folder / "repositories",
            store=self.store,
            peer_copier=SimpleNamespace(ensure=self._ensure),
            lfs_store=LfsStore(folder, self.store),
            lfs_copier=SimpleNamespace(ensure=nothing),
            background=self.background,
            read_barrier=nothing,
        )
        self.applier, self.index, self._refs = Applier(context), 0, RefTable()

    @property
    def record(self):
        return self.applier.state.repositories.records[1]

    def apply(self, command, files=None, stage=None):
        self.index += 1
        inline = {file.digest: data for file, data in (files or {}).items()}
        entry = e.Entry(int(time.time()), 0, command, None, stage, inline)
        self.applier.apply(self.index, 1, codec.encode_entry(entry))

    def push(self, name, *, has_pack=True):
        """Without `has_pack`, its pack was staged on the other members alone."""
        pack, contents = pack_of(name)
        updates = [e.RefUpdate(b"refs/tags/" + name, None, b"1" * 64, None)]
        before, self._refs = self._refs, self._refs.changed(changes_in(updates))
        file = disk.identify(transaction := codec.encode_updates(updates))
        command = e.Push(
            repository_id=1,
            checksum_before=before.checksum,
            pruned_at=0,
            configured_at=0,
            outcome=e.PushOutcome(),
            checksum=self._refs.checksum,
            refs=file,
            pack=pack,
        )
        self.apply(
            command, {file: transaction} | (contents if has_pack else {}), None if has_pack else e.Stage(1, 0)
        )
        return pack

    async def fork(self):
        self.apply(e.ForkRepository(2, "a/c", "public", 1, 0, 0, 3, self.record.head, NO_REFS, None))
        await self.applier.version(1, 10)
        assert self.record.network

    async def _ensure(self, files):
        if self.store.missing(files):
            raise ReplicaBehind("there is no peer")


@pytest.fixture
async def member(tmp_path):
    member = LoneMember(tmp_path)
    member.apply(creation_of(1, "a/b"))
    await member.applier.version(1, 10)
    yield member
    await member.background.close()


async def test_a_survivor_keeps_the_small_pushes_before_one_that_it_lacks(member):
    packs = [member.push(b"%d" % number) for number in range(10)]
    member.push(b"large", has_pack=False)
    await prepare_revival(SimpleNamespace(stop=nothing, take_unapplied=list), member.applier)
    assert list(member.record.packs) == packs


@pytest.mark.parametrize("is_replaced_first", [True, False])
async def test_a_checkpoint_writes_a_replaced_pack_only_if_its_snapshot_lists_it(member, is_replaced_first):
    old, (new, contents) = member.push(b"old"), pack_of(b"new")
    member.apply(e.Repack(1, 0, (old.name,), (new,)), contents)
    index = member.index if is_replaced_first else member.index - 1

    assert not await member.applier.make_durable(index)
    member.store.unpin(index)

    assert member.store.path(old.data).exists() is not is_replaced_first
    assert member.store.path(new.data).exists()
    assert not member.store.unwritten_files


async def test_a_replica_whose_sync_fails_once_does_not_count_for_the_checkpoint(member, monkeypatch):
    real = os.fsync

    def fail_once(descriptor):
        if os.readlink(f"/proc/self/fd/{descriptor}").endswith("/packed-refs"):  # noqa: PTH115
            monkeypatch.setattr(os, "fsync", real)
            raise OSError(errno.EIO, "Input/output error")
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fail_once)
    assert await member.applier.make_durable(member.index) == {1}


@pytest.mark.parametrize("syncs_file_system", [False, True])
@pytest.mark.parametrize("lost", ["", "HEAD", "packed-refs", "refs", "objects/info/alternates"])
async def test_a_replica_that_loses_a_path_after_its_check_does_not_count_for_the_checkpoint(
    member, monkeypatch, lost, syncs_file_system
):
    await member.fork()
    assert not await member.applier.make_durable(member.index)
    member.push(b"one")
    directory = member.applier.replicas[1].directory
    after_its_check(directory, monkeypatch, lambda: disk.remove(directory.path / lost))
    if syncs_file_system:
        monkeypatch.setattr(disk, "MANY_TO_SYNC", 1)
    assert await member.applier.make_durable(member.index) == {1}


async def test_a_replica_that_is_lost_during_its_own_sync_is_not_durable(member, monkeypatch):
    replica = member.applier.replicas[1]
    after_its_check(replica.directory, monkeypatch, replica.directory.remove)
    assert not await replica.make_durable(member.record.generation)


async def test_a_replica_that_leaves_its_network_after_its_check_is_still_synced(member, monkeypatch):
    await member.fork()
    directory, alone = member.applier.replicas[1].directory, replace(member.record, network=None)
    after_its_check(directory, monkeypatch, lambda: directory.write(alone, directory.read_refs(), {}))
    assert not await member.applier.make_durable(member.index)


def after_its_check(directory, monkeypatch, change):
    prepare_sync = directory.prepare_sync
    monkeypatch.setattr(directory, "prepare_sync", lambda refs: (prepare_sync(refs), change()))


def replace_with_a_copy(path):
    data = path.read_bytes()
    path.unlink()
    path.write_bytes(data)


def append_to(path, data):
    path.write_bytes(path.read_bytes() + data)


TAMPERINGS = {
    "none": lambda path: None,
    "a lock": lambda path: (path / "HEAD.lock").touch(),
    "a stray pack": lambda path: (path / "objects/pack/stray.pack").touch(),
    "a loose ref": lambda path: (path / "refs/stray").write_text("1" * 64),
    "a lost index": lambda path: next(path.glob("objects/pack/*.idx")).unlink(),
    "a lost folder": lambda path: (path / "objects/info").rmdir(),
    "a torn HEAD": lambda path: (path / "HEAD").write_text(""),
    "other refs": lambda path: (path / "packed-refs").write_bytes(RefTable().packed()),
    "more than refs": lambda path: append_to(path / "packed-refs", b"junk\n"),
    "a longer config": lambda path: append_to(path / "config", b"[core]\n"),
    "no folder for refs": lambda path: (path / "refs").rmdir(),
    "a folder of loose objects": lambda path: (path / "objects/ab").mkdir(),
    "alternates": lambda path: (path / "objects/info/alternates").write_text("elsewhere\n"),
    "a copied pack": lambda path: replace_with_a_copy(next(path.glob("objects/pack/*.pack"))),
    "a short pack": lambda path: os.truncate(next(path.glob("objects/pack/*.pack")), 1),
}


@pytest.mark.parametrize("tampering", TAMPERINGS)
async def test_a_directory_is_adopted_at_a_start_only_if_it_needs_no_write(member, tampering):
    member.push(b"one")
    await member.applier.make_durable(member.index)
    path = member.applier.replicas[1].directory.path
    TAMPERINGS[tampering](path)
    assert ReplicaDirectory(path, member.store).adopt(member.record) is (tampering == "none")


@pytest.mark.parametrize("alternates", ["as written", "other", "lost"])
async def test_a_member_of_a_network_is_adopted_only_with_its_alternates(member, alternates):
    await member.fork()
    path = member.applier.replicas[1].directory.path
    if alternates == "other":
        (path / "objects/info/alternates").write_text("elsewhere\n")
    elif alternates == "lost":
        (path / "objects/info/alternates").unlink()
    assert ReplicaDirectory(path, member.store).adopt(member.record) is (alternates == "as written")


async def test_refs_that_one_replica_was_adopted_with_do_not_pass_for_others(member):
    member.push(b"one")
    await member.applier.make_durable(member.index)
    path, checksums = member.applier.replicas[1].directory.path, {}
    assert ReplicaDirectory(path, member.store).adopt(member.record, checksums)
    assert not ReplicaDirectory(path, member.store).adopt(replace(member.record, checksum=NO_REFS), checksums)
    TAMPERINGS["more than refs"](path)
    assert not ReplicaDirectory(path, member.store).adopt(member.record, checksums)


async def test_a_checkpoint_right_after_a_start_wakes_only_the_replicas_that_need_a_write(
    member, tmp_path, monkeypatch
):
    await member.fork()
    for number in range(10, 200):
        member.apply(creation_of(number, f"a/{number}"))
    assert not await member.applier.make_durable(member.index)
    head = member.applier.replicas[150].directory.path / "HEAD"
    head.write_text("")
    woken, wake = set(), Replica.wake
    monkeypatch.setattr(Replica, "wake", lambda replica: (woken.add(replica.target.id), wake(replica)))

    again = LoneMember(tmp_path)
    try:
        again.applier.restore(member.index, 1, codec.encode_snapshot(member.applier.state.snapshot()))
        assert not await again.applier.make_durable(member.index)
        assert woken == {150}
        assert head.read_text() == "ref: refs/heads/main\n"
        assert not again.context.behind | again.context.active
    finally:
        await again.background.close()


async def test_a_status_sees_a_replica_while_it_is_deferred_or_damaged(member):
    replica = member.applier.replicas[1]
    for disturb in (lambda: member.push(b"one"), lambda: replica.mark_damaged(ReplicaBehind("a test"))):
        assert not member.context.active
        disturb()
        assert member.context.active == {replica}
        await replica.attempt()
    assert not member.context.active


async def test_only_directories_without_a_replica_are_strays(member):
    kept = member.applier.replicas[1].directory.path
    stray, other = kept.with_name("1-7.git"), kept.parent.with_name("notes")
    stray.mkdir()
    other.touch()
    await member.applier.remove_strays()
    assert [path.exists() for path in (kept, stray, other)] == [True, False, True]


@pytest.mark.parametrize("size", [0, 1, 2**16, 2**17 + 1, 5 * 2**20])
def test_a_file_of_any_size_is_read_whole(tmp_path, size):
    (tmp_path / "file").write_bytes(data := os.urandom(size))
    assert disk.read(tmp_path / "file") == data
