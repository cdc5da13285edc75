"""The Git LFS objects that a source keeps in folders, and that an import has no reason to bring."""

import shlex
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.formatting import counted
from millpond.tools.importing.lfs_folders import LfsFolder
from millpond.tools.importing.repositories import LocalRepository
from millpond.tools.importing.wording import listed


def notes(pointers: Callable[[], Iterable[Pointer]], repository: LocalRepository) -> Iterator[str]:
    """Such as the object of a file that was added and never committed."""
    folder = LfsFolder.of(repository)
    if unnamed := {each.oid for each in folder.objects()}:
        unnamed.difference_update(each.oid for each in pointers())
    if unnamed:
        yield (
            f"left out {_objects(len(unnamed))} in {folder.path} that no imported pointer names: "
            f"{listed(sorted(unnamed), 3)}"
        )


def notes_on_storage(folder: Path, lfs_dir: Path | None) -> Iterator[str]:
    """For the folder in which a server keeps the LFS objects of all its repositories."""
    if folder.resolve() != lfs_dir and (count := sum(1 for _ in LfsFolder(folder).objects())):
        option = f"--lfs-dir {shlex.quote(str(folder))}"
        yield f"left out {_objects(count)} in {folder}; to use them, pass {option}"


def _objects(count: int) -> str:
    return counted(count, "Git LFS object", "Git LFS objects")
