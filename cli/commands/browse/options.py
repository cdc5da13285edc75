"""Arguments that several of these commands share."""

from typing import Annotated

import typer

LARGEST_PAGE = 1000

Revision = Annotated[str, typer.Argument(metavar="REVISION", help="A branch, a tag or an id.")]
AtRevision = Annotated[
    str, typer.Option("--revision", "--rev", metavar="REVISION", help="A branch, a tag or an id.")
]
FilePath = Annotated[str, typer.Argument(metavar="PATH", help="A file, from the repository's root.")]
OnlyPath = Annotated[
    str, typer.Option("--path", metavar="PATH", help="Only this file or folder.", show_default=False)
]
MaxCount = Annotated[
    int | None, typer.Option("--max-count", "-n", metavar="N", min=1, help="Stop after this many in all.")
]
Regex = Annotated[
    bool, typer.Option("--extended-regexp", "-E", help="Read texts as POSIX extended regular expressions.")
]
IgnoreCase = Annotated[bool, typer.Option("--ignore-case", "-i", help="Match upper and lower case alike.")]
Lfs = Annotated[bool, typer.Option("--lfs", help="Give Git LFS objects in place of their pointers.")]


def page_size(max_count: int | None) -> int:
    """Each page repeats a part of the node's walk, so few large ones are quickest."""
    return min(max_count or LARGEST_PAGE, LARGEST_PAGE)


def split_range(text: str, dots: str) -> tuple[str | None, str]:
    """The two ends of `a..b`, or None and a lone revision. As in git, an empty end is HEAD."""
    start, found, end = text.partition(dots)
    return (start or "HEAD", end or "HEAD") if found else (None, text)
