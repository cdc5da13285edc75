"""A file changes its name when its stage ends, and whoever is about to read it must not notice."""

import threading
from pathlib import Path

import pytest

from millpond.cluster.state.entries import Stage
from millpond.node.storage import disk, syncfs
from millpond.node.storage.files import FileStore

STAGE, CONTENT = Stage(1, 0), b"a pack"
FILE = disk.identify(CONTENT)


@pytest.fixture
def store(tmp_path):
    """It has staged the file, and an entry has taken it."""
    store, source = FileStore(tmp_path / "store"), tmp_path / "source"
    source.write_bytes(CONTENT)
    store.stage(STAGE, {FILE: source})
    store.pin(1, [FILE], {})
    return store


class ReleasingLock:
    """Ends the stage at the first moment at which another thread could."""

    def __init__(self, store):
        self._store, self._lock, self._depth, self.has_released = store, threading.RLock(), 0, False

    def __enter__(self):
        self._lock.acquire()
        self._depth += 1

    def __exit__(self, *_):
        self._depth -= 1
        self._lock.release()
        if not self._depth and not self.has_released:
            self.has_released = True
            self._store.release(STAGE)


def test_a_file_is_lent_while_its_stage_ends(store, tmp_path):
    store._lock = ReleasingLock(store)
    assert store.link_if_sound(FILE, tmp_path / "lent")
    assert (tmp_path / "lent").read_bytes() == CONTENT and store.stages() == []


def test_a_file_is_opened_while_its_stage_ends(store):
    store._lock = ReleasingLock(store)
    with store.open(FILE) as stream:
        assert stream.read() == CONTENT and store.stages() == []


def test_a_file_that_is_staged_again_while_its_stage_ends_is_still_found(store, tmp_path, monkeypatch):
    sync = disk.sync

    def release_meanwhile(path):
        if path.name == "staged":
            store.release(STAGE)
        sync(path)

    monkeypatch.setattr(disk, "sync", release_meanwhile)
    store.stage(STAGE, {FILE: tmp_path / "source"})
    assert store.path(FILE).exists() and store.link_if_sound(FILE, tmp_path / "lent")


@pytest.mark.parametrize("wanted", [FILE, disk.identify(b"another pack")], ids=["damaged", "absent"])
def test_without_a_sound_copy_a_partial_download_is_left_alone(store, tmp_path, wanted):
    (tmp_path / "source").write_bytes(CONTENT.upper())
    (downloads := tmp_path / "downloads").mkdir()
    (downloads / wanted.digest).write_bytes(b"a")
    assert not store.link_if_sound(wanted, downloads / wanted.digest)
    assert {path.name: path.read_bytes() for path in downloads.iterdir()} == {wanted.digest: b"a"}


def test_a_whole_file_system_is_synced_only_if_its_type_is_trusted():
    assert syncfs.sync_file_system(Path("/dev/shm"))
    assert not syncfs.sync_file_system(Path("/proc"))
