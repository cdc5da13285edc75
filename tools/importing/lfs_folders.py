"""Git LFS objects in folders on this machine, as git-lfs, GitLab and Gitea keep them."""

import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from millpond.cluster.errors import NotFound
from millpond.cluster.state.records import File
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.importing.digests import verified
from millpond.tools.importing.lfs_upload import NotAtSource, State
from millpond.tools.importing.repositories import LocalRepository

_CHUNK = 1024 * 1024
_FAN_OUT = re.compile("[0-9a-f]{2}")
_FILE = re.compile("[0-9a-f]{60}(?:[0-9a-f]{4})?")


@dataclass(frozen=True)
class LfsFolder:
    """git-lfs keeps an object at `ab/cd/abcdef…`. GitLab and Gitea keep it at `ab/cd/ef…`."""

    path: Path
    sound: set[File] = field(default_factory=set)
    """Those that have been read whole, so that each fork does not read them again."""

    @classmethod
    def of(cls, repository: LocalRepository) -> "LfsFolder":
        """All the worktrees share it."""
        return cls(repository.folders.common / (repository.config.get("lfs.storage") or "lfs") / "objects")

    @classmethod
    def given(cls, lfs_dir: Path | None) -> list["LfsFolder"]:
        """The one that `--lfs-dir` names, if any."""
        if lfs_dir and not lfs_dir.is_dir():
            raise NotFound(f"{lfs_dir} is not a directory, so it has no LFS objects")
        return [cls(lfs_dir)] if lfs_dir else []

    def paths_for(self, oid: str) -> list[Path]:
        return [self.path.joinpath(oid[:2], oid[2:4], name) for name in (oid, oid[4:])]

    def objects(self) -> Iterator[Pointer]:
        for first in _named(self.path, _FAN_OUT):
            for second in _named(first, _FAN_OUT):
                for file in _named(second, _FILE):
                    if file.is_file():
                        yield Pointer((first.name + second.name + file.name)[-64:], file.stat().st_size)


@dataclass(frozen=True)
class LocalObjects:
    """An LfsSource. An object may be in any of the folders."""

    folders: Sequence[LfsFolder] = ()

    def require_present(self, file: File) -> None:
        self._copies(file)

    def require_sound(self, file: File) -> None:
        if not any(file in folder.sound for folder in self.folders):
            for _ in self.read(file):
                pass

    def read(self, file: File) -> Iterator[bytes]:
        *others, last = self._copies(file)
        # An upload cannot change to another copy halfway.
        return _read(file, *next((copy for copy in others if _is_sound(file, *copy)), last))

    def _copies(self, file: File) -> list[tuple[LfsFolder, Path]]:
        """At least one, and all of the right size."""
        copies = []
        state: State = "missing"
        for folder in self.folders:
            for path in folder.paths_for(file.digest):
                try:
                    found = path.stat()
                except (FileNotFoundError, NotADirectoryError):
                    continue
                except OSError:
                    state = "unreadable"
                    continue
                if stat.S_ISREG(found.st_mode) and found.st_size == file.size:
                    copies.append((folder, path))
                else:
                    state = "damaged"
        if not copies:
            raise NotAtSource(state)
        return copies


def _is_sound(file: File, folder: LfsFolder, path: Path) -> bool:
    with suppress(NotAtSource):
        return sum(map(len, _read(file, folder, path))) == file.size
    return False


def _read(file: File, folder: LfsFolder, path: Path) -> Iterator[bytes]:
    try:
        with path.open("rb") as stream:
            yield from verified(file, iter(partial(stream.read, _CHUNK), b""), NotAtSource("damaged"))
    except OSError:
        raise NotAtSource("unreadable") from None
    folder.sound.add(file)


def _named(folder: Path, pattern: re.Pattern[str]) -> list[Path]:
    names = os.listdir(folder) if folder.is_dir() else []  # noqa: PTH208
    return [folder / name for name in names if pattern.fullmatch(name)]
