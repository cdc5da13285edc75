"""A file changes its name when its stage ends, and whoever is about to read it must not notice."""

import threading

import pytest

from millpond.cluster.state.entries import Stage
from millpond.node.storage import disk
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
    assert store.lend(FILE, tmp_path / "lent")
    assert (tmp_path / "lent").read_bytes() == CONTENT and store.stages() == []


def test_a_file_is_opened_while_its_stage_ends(store):
    store._lock = ReleasingLock(store)
    with store.open(FILE) as stream:
        assert stream.read() == CONTENT and store.stages() == []


def test_a_damaged_file_is_not_lent(store, tmp_path):
    (tmp_path / "source").write_bytes(CONTENT.upper())
    assert not store.lend(FILE, tmp_path / "lent")
    assert not (tmp_path / "lent").exists()


def test_a_file_that_the_store_lacks_leaves_a_partial_download_alone(store, tmp_path):
    other, target = disk.identify(b"another pack"), tmp_path / "partial"
    target.write_bytes(b"anoth")
    assert not store.lend(other, target) and store.open(other) is None
    assert target.read_bytes() == b"anoth"
