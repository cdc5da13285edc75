"""The commands that list folders and download files."""

import sys
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from millpond.cli.commands.browse.history import SUMMARY_HEADINGS, summary
from millpond.cli.commands.browse.options import LARGEST_PAGE, AtRevision, Lfs, OnlyPath, Revision
from millpond.cli.commands.browse.saving import save
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.output import print_json, print_table, print_text, size, spelled_out
from millpond.cluster.api.browse import DEFAULT_MAX_SIZE, FileContent, TreeEntry
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.rpc.browse import ArchiveFormat
from millpond.tools.formatting import printable

Output = Annotated[
    Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write here, not to standard output.")
]


def tree(
    repo: Repo,
    path: Annotated[
        str, typer.Argument(metavar="PATH", help="A folder. By default the root.", show_default=False)
    ] = "",
    revision: AtRevision = "HEAD",
    recursive: Annotated[bool, typer.Option("--recursive", "-r", help="Enter the folders too.")] = False,
    last_commit: Annotated[
        bool, typer.Option("--last-commit", help="Add the commit that last changed each entry.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """List a folder."""
    browser = connect().browser(repo)
    found = browser.tree(path, revision, recursive=recursive, last_commit=last_commit, page_size=LARGEST_PAGE)
    if as_json:
        print_json(list(found))
        return

    def row(entry: TreeEntry) -> list[str | None]:
        cells = [spelled_out(entry.path, entry.path_base64), entry.mode, size(entry.size), entry.id[:12]]
        last = entry.last_commit
        return cells + [last.id[:12] if last else None, *summary(last)] * last_commit

    print_table(["PATH", "MODE", "SIZE", "ID"] + ["COMMIT", *SUMMARY_HEADINGS] * last_commit, map(row, found))


def cat(
    repo: Repo,
    path: Annotated[
        str,
        typer.Argument(metavar="PATH", help="Leave it out if --revision is a blob's id.", show_default=False),
    ] = "",
    revision: AtRevision = "HEAD",
    lfs: Lfs = False,
    output: Output = None,
) -> None:
    """Write a file's exact bytes."""
    if not path and revision == "HEAD":
        raise InvalidRequest("give a file's path, or a blob's id as --revision")
    save(connect().browser(repo).stream(path, revision, lfs=lfs), output)


def files(
    repo: Repo,
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files, from the repository's root.")],
    revisions: Annotated[
        list[str] | None,
        typer.Option("--revision", "--rev", metavar="REVISION", help="By default HEAD. Can be repeated."),
    ] = None,
    max_size: Annotated[
        int, typer.Option(metavar="BYTES", min=0, max=1024 * 1024, help="Leave out larger contents.")
    ] = DEFAULT_MAX_SIZE,
    as_json: AsJson = False,
) -> None:
    """Show many small files, each at every revision that is given."""
    asked = list(product(paths, revisions or ["HEAD"]))
    found = connect().browser(repo).files(asked, max_size=max_size)
    names = [f"{revision}:{path}" for path, revision in asked]
    if as_json:
        print_json(found)
    else:
        for name, each in zip(names, found, strict=True):
            if each:
                _print_file(name, each)
    if missing := [quoted(name) for name, each in zip(names, found, strict=True) if each is None]:
        raise NotFound(f"{repo} has no file {', '.join(missing)}")


def archive(
    repo: Repo,
    revision: Revision = "HEAD",
    path: OnlyPath = "",
    kind: Annotated[
        ArchiveFormat | None, typer.Option("--format", help="By default tar.gz, or zip for -o FILE.zip.")
    ] = None,
    prefix: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="The top folder. With '' there is none.")
    ] = None,
    lfs: Lfs = False,
    output: Output = None,
) -> None:
    """Write an archive of a revision's files."""
    if output is None and sys.stdout.isatty():
        raise InvalidRequest("an archive is not for a terminal; give -o FILE, or redirect the output")
    suffix = output.suffix.lower() if output else ""
    if kind is None and suffix == ".tar":
        raise InvalidRequest("an archive is always compressed; name the file .tar.gz or .zip")
    kind = kind or ("zip" if suffix == ".zip" else "tar.gz")
    save(connect().browser(repo).archive(revision, format=kind, path=path, prefix=prefix, lfs=lfs), output)


def _print_file(name: str, file: FileContent) -> None:
    print(printable(f"==> {name} ({file.mode}, {size(file.size)}) <=="))
    if file.content is None:
        print("(larger than --max-size; `millpond browse cat` reads it)")
    elif "\0" in file.content:
        print("(binary; `millpond browse cat` reads it)")
    else:
        print_text(spelled_out(file.content, file.content_base64))
