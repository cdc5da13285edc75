"""The immutable files of one storage set, by digest. Replicas and readers hold hard links to them.

A file has one of three owners. While its proposal is open it is staged. From the entry that uses it until
the next checkpoint it is pinned, because a replay may need it. After that it stays for as long as a
checkpoint's state refers to it.
"""

import math
import os
import threading
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from millpond.cluster.errors import ReplicaBehind
from millpond.cluster.state.entries import Stage
from millpond.cluster.state.records import File
from millpond.node.storage import disk
from millpond.node.storage.syncfs import FileSystem


@contextmanager
def retry_if_replaced() -> Iterator[None]:
    """For reading a store's files without a view, which is what keeps them from being deleted."""
    try:
        yield
    except FileNotFoundError as error:
        raise ReplicaBehind("a pack has just been replaced") from error


class FileStore:
    """A file at `path` is deleted only by a sweep, or because it is damaged.

    `pin`, `unpin`, `note_replaced`, `stages`, `is_staged`, `unwritten` and `unwritten_files` are for the
    event loop. All else blocks, and is for threads.
    """

    def __init__(self, folder: Path) -> None:
        self._kept = folder / "files"
        self._staging = folder / "staged"
        disk.make_folder(self._kept)
        disk.make_folder(self._staging)
        self._lock = threading.RLock()
        self._sync_lock = threading.Lock()
        """A sync must wait for an earlier one, which may have taken over some of its files."""
        self._file_system = FileSystem(self._kept)
        self._for_other_files = FileSystem(self._kept)
        """Each descriptor is told of a failed write once, and the store's own sync must be told too."""
        self._pinned: dict[str, int] = {}
        self._inline: dict[str, bytes] = {}
        self._replaced_at: dict[str, int] = {}
        """For unwritten files that no record lists any more, the log index since which none does."""
        self._unsynced: set[str] = set()
        self._staged: dict[Stage, set[str]] = {}
        for path in self._staging.iterdir():
            with suppress(ValueError):
                term, serial, digest = path.name.split("-")
                self._staged.setdefault(Stage(int(term), int(serial)), set()).add(digest)

    @property
    def folders(self) -> tuple[Path, Path]:
        return self._kept, self._staging

    def path(self, file: File) -> Path:
        return Path(self._path(file.digest))

    def location(self, file: File) -> str:
        """Its path, as text."""
        return self._path(file.digest)

    def pin(self, index: int, files: Iterable[File], inline: Mapping[str, bytes]) -> None:
        """Keep the files until a checkpoint covers this log index."""
        for file in files:
            self._pinned[file.digest] = index
            self._replaced_at.pop(file.digest, None)
            if file.digest in inline:
                self._inline[file.digest] = inline[file.digest]

    def note_replaced(self, index: int, files: Iterable[File]) -> None:
        """No record lists these from this log index on. Those that are unwritten may never be written."""
        self._replaced_at.update((file.digest, index) for file in files if file.digest in self._inline)

    def unwritten(self, file: File) -> bytes | None:
        """Its bytes, if it came inline and is not at its path yet."""
        return self._inline.get(file.digest)

    @property
    def unwritten_files(self) -> int:
        return len(self._inline)

    def write_unwritten(self, index: int = 0) -> OSError | None:
        """Return the last error. A file that cannot be written stays in memory, and holds up no other.

        Those that had been replaced at the log index are left out.
        """
        failure = None
        for digest in self._inline.copy():
            try:
                if digest in self._pinned and self._replaced_at.get(digest, math.inf) > index:
                    self._place(digest)
            except OSError as error:
                failure = error
        return failure

    def missing(self, files: Iterable[File]) -> list[File]:
        """Put the files at their paths, and return those for which this node has no source."""
        return [file for file in files if not self._place(file.digest, file.size)]

    def inode(self, file: File) -> int | None:
        """That of the file at its path, or None if it is `missing`. A file that is there takes no lock."""
        path = self._path(file.digest)
        if file.digest not in self._inline:
            with suppress(FileNotFoundError):
                if (found := os.stat(path)).st_size == file.size:
                    return found.st_ino
        return None if self.missing([file]) else os.stat(path).st_ino

    def open(self, file: File) -> BinaryIO | None:
        """Open a file for a peer to copy, whether or not an entry has used it yet."""
        with suppress(FileNotFoundError), self._lock:
            if source := self._locate(file):
                return source.open("rb")
        return None

    def link_if_sound(self, file: File, target: Path) -> bool:
        """Make `target` a link to the file if this store has a sound copy, and else leave it as it is."""
        temporary = target.with_suffix(".lent")
        temporary.unlink(missing_ok=True)
        with suppress(FileNotFoundError):
            with self._lock:
                if not (source := self._locate(file)):
                    return False
                disk.link(source, temporary)
            try:
                if disk.identify(temporary) == file:
                    temporary.replace(target)
                    return True
            finally:
                temporary.unlink(missing_ok=True)
        return False

    def keep(self, file: File, source: Path) -> None:
        """Take over a file whose digest has been checked."""
        disk.sync(source)
        with self._lock:
            target = self.path(file)
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            self._unsynced.add(str(target))

    def stage(self, stage: Stage, sources: Mapping[File, Path]) -> None:
        """Keep the files durably for a proposal."""
        for file, source in sources.items():
            disk.sync(source)
            with suppress(FileExistsError):
                disk.link(source, self._staged_path(stage, file.digest))
        disk.sync(self._staging)
        with self._lock:
            self._staged.setdefault(stage, set()).update(file.digest for file in sources)

    def stages(self) -> list[Stage]:
        return list(self._staged)

    def is_staged(self, stage: Stage, file: File) -> bool:
        return file.digest in self._staged.get(stage, ())

    def release(self, stage: Stage) -> None:
        """End a stage that can no longer be proposed, keeping the files that an entry took."""
        digests = self._staged[stage].copy()
        taken = [digest for digest in digests if digest in self._pinned and self._place(digest)]
        for folder in self._folders_of(map(self._path, taken)):
            # A checkpoint may have swept a file that was retired as soon as it came.
            with suppress(FileNotFoundError):
                disk.sync(folder)
        with self._lock:
            self._staged[stage] -= digests
            if not self._staged[stage]:
                del self._staged[stage]
        for digest in digests:
            self._staged_path(stage, digest).unlink(missing_ok=True)

    def sync_file_system(self) -> bool:
        """For other files on it. False, with nothing done, where that would not be certain."""
        return self._for_other_files.sync()

    def sync(self, index: int = 0) -> None:
        """Make every pinned file that this node has durable, unless it had been replaced at the log index."""
        if error := self.write_unwritten(index):
            raise error
        for digest in [digest for held in self._staged.copy().values() for digest in held.copy()]:
            if digest in self._pinned:
                self._place(digest)
        with self._sync_lock:
            with self._lock:
                paths, self._unsynced = self._unsynced, set()
            try:
                disk.sync_all([*paths, *self._folders_of(paths)], self._file_system)
            except OSError:
                with self._lock:
                    self._unsynced |= paths
                raise

    def sweep(self, index: int, live: Collection[str]) -> None:
        """After a checkpoint at this index: delete what neither its state nor a later entry refers to."""
        for entry in self._listing():
            if entry.name not in live:
                with self._lock:
                    if self._pinned.get(entry.name, 0) <= index:
                        Path(entry.path).unlink(missing_ok=True)
        for folder in self._kept.iterdir():
            with self._lock, suppress(OSError):
                folder.rmdir()

    def discard(self, file: File, inode: int | None) -> bool:
        """Drop a damaged file, unless it has been replaced since. True if this store had it."""
        with self._lock:
            stages = [stage for stage, held in self._staged.items() if file.digest in held]
            paths: dict[Stage | None, Path] = {
                stage: self._staged_path(stage, file.digest) for stage in stages
            }
            paths[None] = self.path(file)
            bad = {
                stage: path
                for stage, path in paths.items()
                if path.exists() and inode in (None, path.stat().st_ino)
            }
            for stage, path in bad.items():
                path.unlink()
                if stage:
                    self._staged[stage].discard(file.digest)
        return bool(bad)

    def unpin(self, index: int) -> None:
        self._pinned = {digest: pinned for digest, pinned in self._pinned.items() if pinned > index}
        for digest in [digest for digest, at in self._replaced_at.items() if at <= index]:
            del self._replaced_at[digest]
            self._inline.pop(digest, None)

    def _locate(self, file: File) -> Path | None:
        """The path is valid only while the lock is held, since a stage may end at any moment."""
        return self._staged_copy(file.digest) or (None if self.missing([file]) else self.path(file))

    def _place(self, digest: str, size: int | None = None) -> bool:
        target = self._path(digest)
        with self._lock:
            if (data := self._inline.get(digest)) is not None:
                self._write(target, data)
                self._inline.pop(digest, None)
                return True
            with suppress(FileNotFoundError):
                if size in (None, os.stat(target).st_size):
                    return True
            if source := self._staged_copy(digest):
                os.makedirs(os.path.dirname(target), exist_ok=True)
                Path(target).unlink(missing_ok=True)
                disk.link(source, target)
                self._unsynced.add(target)
            return source is not None

    def _write(self, target: str, data: bytes) -> None:
        """Power loss may have torn an earlier copy. Writing in place mends every link to it."""
        try:
            disk.create(target, data)
        except FileNotFoundError:
            os.makedirs(os.path.dirname(target), exist_ok=True)
            disk.create(target, data)
        except FileExistsError:
            if disk.read(target) != data:
                with open(target, "r+b") as stream:
                    stream.write(data)
                    stream.truncate()
        self._unsynced.add(target)

    def _folders_of(self, paths: Iterable[str]) -> set[str]:
        """The folders to sync later. They are made without a sync, which a push would have to wait for."""
        return {folder for path in paths for folder in (os.path.dirname(path), str(self._kept))}

    def _path(self, digest: str) -> str:
        return f"{self._kept}/{digest[:2]}/{digest}"

    def _staged_path(self, stage: Stage, digest: str) -> Path:
        return self._staging / f"{stage.term}-{stage.serial}-{digest}"

    def _staged_copy(self, digest: str) -> Path | None:
        """A repeated call to stage a file may have listed it again while its stage ended."""
        paths = (self._staged_path(stage, digest) for stage, held in self._staged.items() if digest in held)
        return next(filter(Path.exists, paths), None)

    def _listing(self) -> Iterator[os.DirEntry[str]]:
        for folder in filter(Path.is_dir, self._kept.iterdir()):
            yield from list(os.scandir(folder))
