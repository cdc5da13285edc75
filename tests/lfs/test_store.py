"""LFS indexes, their merging, and which objects a node's store keeps."""

import os
from random import Random

import pytest

from millpond.cluster.state.entries import Stage
from millpond.cluster.state.records import File, LfsIndex
from millpond.node.lfs.compactor import MANY_INDEXES, to_merge
from millpond.node.storage import disk, lfs_index
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_index import BadIndex, Row
from millpond.node.storage.lfs_store import LfsStore


def test_an_index_has_the_bytes_of_version_1(tmp_path):
    rows = [Row(b"\2" * 32, 5, 7), Row(b"\1" * 32, 258, 9), Row(b"\2" * 32, 5, 8, True)]

    new = lfs_index.build(rows, uncounted={b"\2" * 32})

    assert new.data.hex() == (
        "4d4c465300000001"
        + ("01" * 32 + "0000000000000102" + "0000000000000009" + "00")
        + ("02" * 32 + "0000000000000005" + "0000000000000008" + "01")
    )
    assert new.index == LfsIndex(disk.identify(new.data), objects=1, size=258, oldest=8)


def test_a_damaged_index_yields_no_row(tmp_path):
    new, path = lfs_index.build([Row(os.urandom(32), 1, 1) for _ in range(5)]), tmp_path / "index"
    for damaged in (b"", new.data[:-1], new.data[:-49], new.data[:-1] + b"\1"):
        path.write_bytes(damaged)
        with pytest.raises(BadIndex):
            lfs_index.read(path, new.index.file.digest)


@pytest.mark.parametrize("seed", range(3))
def test_merging_keeps_indexes_few_and_rewrites_each_row_seldom(seed):
    random, indexes, added, rewritten = Random(seed), [], 0, 0

    def index_of(rows):
        return LfsIndex(File(random.randbytes(8).hex(), 8 + 49 * rows), rows, 0, 0)

    while added < 300_000:
        indexes.append(index_of(rows := random.choice([1, 1, 8, 8, 100])))
        added += rows
        if len(indexes) >= MANY_INDEXES:
            old = to_merge(indexes)
            rewritten += (rows := sum(each.objects for each in old))
            indexes = [index_of(rows), *(each for each in indexes if each not in old)]
        assert len(indexes) < MANY_INDEXES
    assert rewritten < 20 * added


class Disk:
    def __init__(self, folder):
        self.folder, self.files = folder, FileStore(folder)
        self.objects = LfsStore(folder, self.files)

    def written(self, data):
        (path := self.folder / disk.identify(data).digest).write_bytes(data)
        return path

    def add(self):
        """An object, and an index of it that is in no store yet."""
        file = disk.identify(data := os.urandom(10))
        self.objects.keep(file, self.written(data))
        new = lfs_index.build([Row.of(file, 0)])
        return file, new.index, self.written(new.data)

    def has(self, *files):
        return [self.objects.path(file).exists() for file in files]


def test_a_sweep_keeps_what_any_index_on_the_disk_lists(tmp_path):
    node = Disk(tmp_path)
    listed, unlisted, staged, held, pinned, garbage = made = [node.add() for _ in range(6)]
    for _, index, path in (listed, unlisted):
        node.files.keep(index.file, path)
    node.files.stage(Stage(1, 1), {staged[1].file: staged[2]})
    node.objects.hold(held[2])
    node.objects.pin(7, [pinned[0]], {})

    node.objects.sweep_objects([listed[1]], set())
    assert node.has(*(each[0] for each in made)) == [True] * 5 + [False]
    assert node.objects.may_have_garbage and not node.has(garbage[0])[0]

    node.files.sweep(7, {listed[1].file.digest})
    node.files.release(Stage(1, 1))
    held[2].unlink()
    node.objects.unpin(7)
    node.objects.sweep_objects([listed[1]], set())
    assert node.has(*(each[0] for each in made)) == [True] + [False] * 5
    assert not node.objects.may_have_garbage


@pytest.mark.parametrize("fate", ["missing", "damaged"])
def test_a_sweep_deletes_nothing_while_a_records_index_cannot_be_read(tmp_path, fate):
    node = Disk(tmp_path)
    file, index, path = node.add()
    if fate == "damaged":
        path.write_bytes(path.read_bytes()[:9] + bytes(48))
        node.files.keep(index.file, path)

    node.objects.sweep_objects([index], set())

    assert node.has(file) == [True] and node.objects.may_have_garbage
