"""Finds the repositories of a storage tree, and names them as Gitaly, Gitea or gitolite would."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.errors import InvalidRequest, MillpondError, NotFound
from millpond.tools.formatting import printable
from millpond.tools.importing.alternates import Alternates
from millpond.tools.importing.git import View
from millpond.tools.importing.importer import reading_source
from millpond.tools.importing.omissions import lfs
from millpond.tools.importing.omissions.local import attempt
from millpond.tools.importing.report import Report, Skipped
from millpond.tools.importing.repositories import GitDirs, LocalRepository

_POOLS = ("@pools/", "@cluster/pools/")
_HASHED = ("@hashed/", "@cluster/repositories/")
_COMPANION = re.compile(r"(.*?)(\.wiki|\.design)?")
_LEFTOVER = re.compile(r"\+(deleted|moved)(\+\d+)?(\.wiki|\.design)?(\.git)?\Z")
_PARTS = {"HEAD", "objects", "refs", "packed-refs", "config"}
_INTERNALS = {"objects", "refs", "logs", "worktrees", "modules", "lfs"}
_LFS_STORAGES = ("lfs", "lfs-objects")
"""What Gitea and GitLab call the folder. Gitea's is beside the repositories' folder by default."""


@dataclass(frozen=True)
class FoundRepository:
    """A repository in a storage tree. `path` is the one that it gets in the cluster, before any prefix."""

    source: str
    """Its folder, relative to the tree."""
    path: str
    repository: LocalRepository


def find_repositories(
    tree: Path, view: View, alternates: Alternates, report: Report, lfs_dir: Path | None
) -> list[FoundRepository]:
    """Skip the pools, which are found through their members' alternates. Report what cannot be read."""
    with reading_source():
        if not tree.is_dir():
            raise NotFound(f"{tree} is not a directory")
        names = {path.name for path in tree.iterdir()}
    if _is_repository(tree, names):
        raise InvalidRequest(f"{tree} is a repository, and not a tree of them; use `millpond repo import`")
    repositories: dict[str, LocalRepository] = {}
    pools = []
    report.notes += attempt("Git LFS objects", lfs.notes_on_storage(tree.parent / "lfs", lfs_dir))
    for folder in _walk(tree, tree, report, lfs_dir):
        source = folder.relative_to(tree).as_posix()
        if source.startswith(_POOLS):
            pools.append(folder)
            continue
        try:
            with reading_source():
                folders = GitDirs.of(folder)
                if folders.own == folders.common:
                    repositories[source] = LocalRepository.read(view, folders)
                else:
                    _skip(report, source, f"it is a linked worktree of {folders.common}")
        except MillpondError as error:
            report.fail(source, error)
    for pool in _unused(pools, repositories.values(), alternates):
        _skip(
            report, pool.relative_to(tree).as_posix(), "it is a pool, and no repository here borrows from it"
        )
    return [
        FoundRepository(source, _path_of(source, repositories), each) for source, each in repositories.items()
    ]


def _unused(pools: list[Path], repositories: Iterable[LocalRepository], alternates: Alternates) -> list[Path]:
    """The pools that have objects and no member."""
    borrowed: set[Path] = set()
    for each in repositories if pools else ():
        # That repository fails later, with the cause.
        with suppress(OSError):
            borrowed.update(alternates.seen_from(each.folders.objects))
    return [
        pool
        for pool in pools
        if (objects := (pool / "objects").resolve()) not in borrowed
        and (any(objects.glob("pack/*.pack")) or any(objects.glob("??/*")))
    ]


def _skip(report: Report, source: str, reason: str) -> None:
    report.skipped.append(Skipped(printable(source), printable(reason)))


def _is_repository(folder: Path, names: set[str]) -> bool:
    """A damaged repository counts too, so that it is reported."""
    parts = names & _PARTS
    return ".git" in names or len(parts) >= 3 or (folder.name.endswith(".git") and bool(parts))


def _walk(tree: Path, folder: Path, report: Report, lfs_dir: Path | None) -> Iterator[Path]:
    try:
        with reading_source(), os.scandir(folder) as listing:
            entries = sorted(listing, key=lambda entry: entry.name)
    except MillpondError as error:
        report.fail(folder.relative_to(tree).as_posix(), error)
        return
    if _is_repository(folder, {entry.name for entry in entries}):
        yield folder
        reason = f"it is inside {folder.relative_to(tree)}; import it with `millpond repo import`"
        for inner in _nested_in(folder):
            _skip(report, inner.relative_to(tree).as_posix(), reason)
        return
    if folder.name in _LFS_STORAGES:
        report.notes += attempt("Git LFS objects", lfs.notes_on_storage(folder, lfs_dir))
    for entry in entries:
        source = Path(entry.path).relative_to(tree).as_posix()
        if entry.is_symlink():
            if entry.name.endswith(".git") or os.path.isdir(entry):  # noqa: PTH112
                _skip(report, source, "it is a symbolic link")
        elif entry.is_file() and entry.name.endswith(".bundle"):
            _skip(report, source, "it is a bundle; import it with `millpond repo import`")
        elif not entry.is_dir() or entry.name == "+gitaly" or source == "lost+found":
            continue
        elif _LEFTOVER.search(entry.name):
            _skip(report, source, "it is left over from a deletion or a move")
        else:
            yield from _walk(tree, Path(entry.path), report, lfs_dir)


def _nested_in(repository: Path) -> Iterator[Path]:
    """Inner repositories, such as submodules and test data, which must not be imported unasked."""
    for top, folders, files in os.walk(repository):
        folder, names = Path(top), {*folders, *files}
        is_repository = _is_repository(folder, names)
        if is_repository and folder != repository:
            yield folder
        is_bare = is_repository and ".git" not in names
        folders[:] = sorted(set(folders) - (_INTERNALS if is_bare else {".git"}))


def _path_of(source: str, repositories: dict[str, LocalRepository]) -> str:
    """A hashed folder's name says nothing, but GitLab may have written the project's path into its config."""
    plain = source.removesuffix(".git")
    if not source.startswith(_HASHED):
        return plain
    parts = _COMPANION.fullmatch(plain)
    assert parts is not None
    stem, suffix = parts.groups("")
    project = repositories.get(f"{stem}.git")
    name = (project.gitlab_path if project else None) or repositories[source].gitlab_path
    return name.removesuffix(suffix) + suffix if name else plain
