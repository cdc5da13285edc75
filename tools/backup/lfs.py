"""A backup's LFS indexes as a restore sends them."""

import time
from collections.abc import Collection, Iterable, Iterator

from msgspec.structs import replace

from millpond.cluster.state.records import File, LfsIndex
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import Row
from millpond.tools.backup.files import FileStore


class RestoredIndexes:
    """An index goes back unchanged if it can, so that the repositories which shared it do so again."""

    def __init__(self, files: FileStore, lost: Collection[File]) -> None:
        self._files = files
        self._lost = frozenset(lost)
        self._now = int(time.time())
        self._prepared: dict[LfsIndex, LfsIndex | None] = {}
        self._originals: dict[File, File] = {}
        self.rewritten: dict[File, bytes] = {}
        """The indexes that are not files of the backup."""

    def of(self, indexes: Iterable[LfsIndex]) -> tuple[LfsIndex, ...]:
        """Without the objects that the backup lacks, and with no date in the future."""
        return tuple(filter(None, map(self._prepare, indexes)))

    def objects_in(self, indexes: Iterable[LfsIndex]) -> Iterator[File]:
        """For indexes that `of` has returned. Each object comes once."""
        rows = lfs_index.merged([self._rows(self._originals[each.file]) for each in indexes])
        return (row.file for row in rows)

    def lack_objects(self, indexes: Iterable[File]) -> bool:
        """Whether one of these indexes of the backup lists an object that had been lost."""
        rows = (row for index in indexes for row in self._files.lfs_rows(index))
        return bool(self._lost) and any(row.file in self._lost for row in rows)

    def _prepare(self, index: LfsIndex) -> LfsIndex | None:
        if index not in self._prepared:
            prepared = None
            if new := lfs_index.build_sorted(self._rows(index.file)):
                whole = new.index
                prepared = replace(
                    whole, objects=min(index.objects, whole.objects), size=min(index.size, whole.size)
                )
                self._originals[whole.file] = index.file
                if whole.file != index.file:
                    self.rewritten[whole.file] = new.data
            self._prepared[index] = prepared
        return self._prepared[index]

    def _rows(self, index: File) -> Iterator[Row]:
        for row in self._files.lfs_rows(index):
            if not (self._lost and row.file in self._lost):
                yield row if row.date <= self._now else row._replace(date=self._now)
