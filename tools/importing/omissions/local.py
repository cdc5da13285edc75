"""Gathers the notes on a repository or a bundle on this machine."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from millpond.node.git.command import GitFailed
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.formatting import printable
from millpond.tools.importing.git import View
from millpond.tools.importing.omissions import commits, grafts, hooks, lfs, submodules, uncommitted
from millpond.tools.importing.refs import Refs, resolve
from millpond.tools.importing.repositories import LocalRepository
from millpond.tools.importing.wording import listed

FindPointers = Callable[[], Iterable[Pointer]]

_SETTINGS = (
    "receive.denydeletes",
    "receive.denynonfastforwards",
    "receive.hiderefs",
    "transfer.hiderefs",
    "uploadpack.hiderefs",
)
_SETTINGS_FILES = ("description", "gl-conf", "gl-perms", "info/attributes")
_NO_DESCRIPTION = b"Unnamed repository"


def notes_on_repository(
    repository: LocalRepository, view: View, raw: Mapping[bytes, bytes], refs: Refs, pointers: FindPointers
) -> list[str]:
    """`view` has its objects, and `raw` is what `refs` were made from."""

    def uncommitted_work() -> Iterator[str]:
        for each in repository.folders.worktrees():
            head = resolve(raw, each.prefix + b"HEAD", view.object_format)
            yield from attempt("uncommitted work", uncommitted.notes(repository, view, each, head))

    return [
        *attempt("grafts", grafts.notes(repository, view, refs)),
        *attempt("stashes and reflogs", commits.notes_on_repository(repository, view, refs)),
        *attempt("Git LFS objects", lfs.notes(pointers, repository)),
        *attempt("git-annex files", _annexed_files(repository)),
        *attempt("hooks", hooks.notes(repository)),
        *attempt("settings", _settings(repository)),
        *attempt("submodules", submodules.notes(repository)),
        *attempt("linked worktrees", uncommitted_work()),
    ]


def notes_on_bundle(view: View, refs: Refs) -> list[str]:
    return list(attempt("commits that no ref reaches", commits.notes_on_bundle(view, refs)))


def attempt(subject: str, search: Iterator[str]) -> Iterator[str]:
    """A search that fails becomes a note too. What is not imported must not stop the import."""
    try:
        yield from map(printable, search)
    except GitFailed as failure:
        yield printable(f"could not look for {subject}: {failure.cause}")
    except OSError as error:
        yield printable(f"could not look for {subject}: {error}")


def _annexed_files(repository: LocalRepository) -> Iterator[str]:
    folder = repository.folders.common / "annex/objects"
    if folder.is_dir() and any(folder.iterdir()):
        yield "left out the files that git-annex keeps in annex/objects; only the links to them are imported"


def _settings(repository: LocalRepository) -> Iterator[str]:
    """Only those that say what a server shows or allows."""
    found = [key for key in _SETTINGS if repository.config.get(key, "false") != "false"]
    for name in _SETTINGS_FILES:
        if (path := repository.folders.common / name).is_file():
            with path.open("rb") as stream:
                if (start := stream.read(1024).strip()) and not start.startswith(_NO_DESCRIPTION):
                    found.append(name)
    if found:
        hidden = any(key in found for key in ("transfer.hiderefs", "uploadpack.hiderefs"))
        yield f"left out its settings: {listed(found)}" + ("; no ref is hidden here" if hidden else "")
