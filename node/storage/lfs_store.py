"""The LFS objects of one storage set, by id. The indexes that list them are in the set's other store.

An upload is staged and pinned like any other file. After that an object stays for as long as any index on
this disk lists it. So whoever brings many objects, as a move or an import does, stages their index first.
"""

import os
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from millpond.cluster.state.records import File, LfsIndex
from millpond.node.storage import disk, lfs_index
from millpond.node.storage.files import FileStore
from millpond.node.storage.lfs_index import BadIndex, Row

_KEY = 9
"""The bytes of an id by which a sweep knows it. A collision would only keep an object for longer."""
_REMEMBERED_BYTES, _REMEMBERED_INDEXES = 2 * 1024 * 1024, 1024


class LfsStore(FileStore):
    """Only `sweep_objects` deletes an object that is sound. One of those may run at a time."""

    def __init__(self, folder: Path, indexes: FileStore) -> None:
        super().__init__(folder / "lfs")
        self._indexes = indexes
        self._held: set[Path] = set()
        self._remembered: dict[str, bytes] = {}
        """The indexes that last came inline, by digest. A run of uploads searches them again and again."""
        self._remembered_bytes = 0
        self._touched: set[str] | None = None
        """During a sweep, the objects that were stored or looked for since it began."""
        self.complete: set[File] = set()
        """The indexes of records whose objects have all been found here, or found to be lost."""
        self.unlisted: set[str] = set()
        """The objects that were stored for a staged index, until a record is seen to list them."""
        self.may_have_garbage = True

    def remember(self, index: LfsIndex) -> bool:
        """For the event loop. True if the index is in memory now, so that reading it does not block."""
        digest, remembered = index.file.digest, self._remembered
        if digest not in remembered and (data := self._indexes.unwritten(index.file)):
            while remembered and (
                self._remembered_bytes > _REMEMBERED_BYTES or len(remembered) >= _REMEMBERED_INDEXES
            ):
                self._remembered_bytes -= len(remembered.pop(next(iter(remembered))))
            remembered[digest] = data
            self._remembered_bytes += len(data)
        return digest in remembered

    def hold(self, index: Path) -> None:
        """Keep the objects of this link to an index, named by its digest, for as long as it exists."""
        with self._lock:
            self._held.add(index)

    def held(self) -> frozenset[Path]:
        with self._lock:
            self._held = set(filter(Path.exists, self._held))
            return frozenset(self._held)

    def rows(self, indexes: Iterable[LfsIndex]) -> Iterator[Row]:
        """In order, and the latest of each object. Raises BadIndex or FileNotFoundError."""
        return lfs_index.merged([lfs_index.read(self._source(each), each.file.digest) for each in indexes])

    def find(self, indexes: Iterable[LfsIndex], oids: Iterable[str]) -> dict[str, Row]:
        """The latest row of each of the objects that the indexes list. It raises as `rows` does."""
        # A list of blocked objects has Git's ids too.
        wanted = [bytes.fromhex(oid) for oid in oids if len(oid) == 64]
        rows = sorted(row for each in indexes for row in lfs_index.find(self._source(each), wanted))
        return {row.oid.hex(): row for row in rows}

    def keep(self, file: File, source: Path) -> None:
        self._touch(file.digest)
        super().keep(file, source)

    def keep_linked(self, sources: Mapping[File, Path]) -> None:
        """Store files whose digests have been checked, and leave them at their paths too."""
        for file in self.missing(sources):
            temporary = sources[file].with_suffix(".kept")
            disk.remove(temporary)
            disk.link(sources[file], temporary)
            self.unlisted.add(file.digest)
            self.keep(file, temporary)

    def link_into(self, copy: Path) -> None:
        """Give a copy of a replica the objects that it lists, where git-lfs looks for them."""
        if error := self.write_unwritten():
            raise error
        for index in copy.glob(f"objects/info/lfs-{'?' * 64}"):
            with suppress(BadIndex):
                for row in lfs_index.read(index, index.name.removeprefix("lfs-")):
                    oid = row.oid.hex()
                    (folder := copy / "lfs/objects" / oid[:2] / oid[2:4]).mkdir(parents=True, exist_ok=True)
                    with suppress(FileExistsError, FileNotFoundError):
                        disk.link(self.path(row.file), folder / oid)

    def settle_if_empty(self) -> bool:
        """True, and no sweep is due any more, if the store has never had an object."""
        with self._lock:
            if is_empty := not (self._inline or self._staged or any(self._kept.iterdir())):
                self.may_have_garbage = False
        return is_empty

    def sweep_objects(self, listed: Collection[LfsIndex], others: Collection[str]) -> None:
        """Delete what no index lists. `listed` are the records' indexes, and `others` their other files.

        The state must be as recent as a read barrier, since the journal may have the only copy of an index.
        """
        with self._lock:
            self._touched, self.unlisted = set(), set()
            # An upload may be stored only after it has been dropped again.
            self.may_have_garbage = bool(self._inline or self._staged)
        try:
            files = {each.file for each in listed}
            self.complete &= files
            if self._indexes.missing(files):
                raise FileNotFoundError
            needed = _keys(lfs_index.read(self._indexes.path(file), file.digest) for file in files)
            awaited = _keys(self._unlisted_indexes({*others, *(file.digest for file in files)}))
            for folder in filter(Path.is_dir, self._kept.iterdir()):
                self._sweep_folder(folder, needed[folder.name], awaited[folder.name])
        except (OSError, BadIndex):
            self.may_have_garbage = True
        finally:
            self._touched = None

    def _sweep_folder(self, folder: Path, needed: bytearray, awaited: bytearray) -> None:
        needed_keys, awaited_keys = _split(needed), _split(awaited)
        for name in os.listdir(folder):  # noqa: PTH208
            if (key := name[: 2 * _KEY]) not in needed_keys:
                with self._lock:
                    if key in awaited_keys or name in self._pinned or name in (self._touched or ()):
                        self.may_have_garbage = True
                    else:
                        (folder / name).unlink(missing_ok=True)

    def _unlisted_indexes(self, known: Collection[str]) -> Iterator[Iterator[Row]]:
        """Those of open proposals, of moves and of captures, and those that the log may yet replay."""
        kept, staging = self._indexes.folders
        # The staged ones first, since an entry takes a file from there to the others.
        for group in (self.held, staging.iterdir, lambda: kept.glob("*/*")):
            for path in group():
                if (digest := path.name.rpartition("-")[2]) not in known:
                    with suppress(FileNotFoundError, BadIndex), path.open("rb") as stream:
                        if stream.read(len(lfs_index.HEADER)) == lfs_index.HEADER:
                            yield lfs_index.read(path, digest)

    def _source(self, index: LfsIndex) -> Path | bytes:
        file = index.file
        return self._remembered.get(file.digest) or self._indexes.unwritten(file) or self._indexes.path(file)

    def _place(self, digest: str, size: int | None = None) -> bool:
        self._touch(digest)
        return super()._place(digest, size)

    def _touch(self, digest: str) -> None:
        with self._lock:
            if self._touched is not None:
                self._touched.add(digest)


def _keys(indexes: Iterable[Iterable[Row]]) -> defaultdict[str, bytearray]:
    """By the folder of the objects, which keeps millions of them small."""
    keys = defaultdict[str, bytearray](bytearray)
    for rows in indexes:
        for row in rows:
            keys[row.oid[:1].hex()] += row.oid[:_KEY]
    return keys


def _split(keys: bytearray) -> set[str]:
    return set(keys.hex(" ", _KEY).split())
