"""Recognises the blobs that stand for Git LFS objects, and words the note on missing ones. It does no I/O.

A search takes two runs of `git cat-file`. `candidates` reads the output of `--batch-check`, which inflates no
blob, and `pointers_in` reads the output of `--batch` for the few that are left.
"""

import re
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

LONGEST = 1023
_SIZES = range(114, LONGEST + 1)
"""From the oldest version line with an id and a size of one digit, to the limit in the specification."""

_POINTER = re.compile(
    rb"\s*version (?:https://(?:git-lfs|hawser)\.github\.com/spec/v1|http://git-media\.io/v/2)[\r\n]+"
    rb"(?:ext-[^\r\n]+[\r\n]+)*"
    rb"oid sha256:([0-9a-f]{64})[\r\n]+"
    rb"size ([0-9]{1,19})\s*"
)
"""As lenient about white space as the client is, since a pointer may have been committed with CRLF."""

_NAMED = 3


class Pointer(NamedTuple):
    """The LFS object that a blob stands for."""

    oid: str
    size: int


def may_be_pointer(blob_size: int) -> bool:
    return blob_size in _SIZES


def parse(blob: bytes) -> Pointer | None:
    found = _POINTER.fullmatch(blob) if may_be_pointer(len(blob)) else None
    return Pointer(found[1].decode(), int(found[2])) if found else None


def candidates(listing: Iterable[bytes]) -> Iterator[bytes]:
    """The ids of the blobs that may be pointers, from lines in the default format of `--batch-check`."""
    for line in listing:
        oid, _, size = line.partition(b" blob ")
        if size and may_be_pointer(int(size)):
            yield oid


def pointers_in(batch: IO[bytes]) -> Iterator[tuple[bytes, Pointer]]:
    """Each pointer in the output of `--batch`, after the id of its blob."""
    while header := batch.readline().split():
        if len(header) == 3 and (pointer := parse(batch.read(int(header[2]) + 1)[:-1])):
            yield header[0], pointer


def note_on_missing(pointers: Iterable[Pointer], state: str = "missing") -> str | None:
    """What an import says about the objects that its source could not give. None if there are none."""
    if not (sizes := dict(sorted(pointers))):
        return None
    kept = "pointers are" if len(sizes) > 1 else "pointer is"
    return f"{_described(sizes, f'{state} at the source')}: only the {kept} imported"


def note_on_skipped(pointers: Iterable[Pointer], why: str) -> str | None:
    """The same for objects that the source may well have."""
    sizes = dict(sorted(pointers))
    return f"{_described(sizes, 'left out')}, because {why}" if sizes else None


def _described(sizes: dict[str, int], state: str) -> str:
    named = ", ".join(list(sizes)[:_NAMED])
    more = f" and {len(sizes) - _NAMED:,} more" if len(sizes) > _NAMED else ""
    many = len(sizes) > 1
    return (
        f"{len(sizes):,} Git LFS object{'s' * many} of {sum(sizes.values()):,} bytes "
        f"{'are' if many else 'is'} {state} ({named}{more})"
    )
