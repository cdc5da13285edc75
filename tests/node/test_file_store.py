"""A file changes its name when its stage ends, and whoever is about to read it must not notice."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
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
        if str(path).endswith("/staged"):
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


def test_a_file_system_that_may_not_pass_syncfs_on_has_each_file_synced(tmp_path, monkeypatch):
    paths, synced = [tmp_path / str(number) for number in range(disk.MANY_TO_SYNC)], []
    monkeypatch.setattr(disk, "sync", synced.append)

    disk.sync_all(paths, syncfs.FileSystem(Path("/proc")))

    assert synced == paths


def test_a_sync_waits_for_one_that_has_taken_over_its_files(store, monkeypatch):
    began, go_on = threading.Event(), threading.Event()
    monkeypatch.setattr(disk, "sync", lambda _: (began.set(), go_on.wait(30)))

    with ThreadPoolExecutor(2) as threads:
        threads.submit(store.sync)
        assert began.wait(30)
        ended, _ = wait([threads.submit(store.sync)], timeout=0.1)
        go_on.set()

    assert not ended


def test_a_file_that_cannot_be_written_holds_up_no_other_but_fails_a_sync(store):
    contents = {disk.identify(data): data for data in (b"unwritable", b"sound")}
    unwritable, sound = contents
    store.pin(2, contents, {file.digest: data for file, data in contents.items()})
    store.path(unwritable).parent.touch()

    assert isinstance(store.write_unwritten(), NotADirectoryError)

    assert (store.unwritten(unwritable), store.path(sound).read_bytes()) == (b"unwritable", b"sound")
    with pytest.raises(NotADirectoryError):
        store.sync()
