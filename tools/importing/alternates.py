"""Reads objects/info/alternates. A lender is an object directory that is listed there, by its borrower."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

_ESCAPES = dict(zip(b'abfnrtv\\"', b'\a\b\f\n\r\t\v\\"', strict=True))
_QUOTED = re.compile(rb'"((?:[^"\\]|\\[abfnrtv\\"]|\\[0-3][0-7]{2})*)"')


class Alternates:
    """Which object directories borrow from which. Each alternates file is read once.

    If a lender's absolute path does not exist, it is looked for under `tree`, since the whole tree may have
    been moved.
    """

    def __init__(self, tree: Path | None = None) -> None:
        self._tree = tree
        self._lenders: dict[Path, list[Path]] = {}
        self._lost: dict[Path, str] = {}

    def seen_from(self, objects: Path) -> list[Path]:
        """`objects` itself, and then every directory that it borrows from, directly or not."""
        seen = [objects]
        for each in seen:
            if each not in self._lenders:
                self._lenders[each] = list(dict.fromkeys(self._read(each)))
            seen += [lender for lender in self._lenders[each] if lender not in seen]
        return seen

    def missing_lender(self, objects: Path) -> str | None:
        """Describe a lender that cannot be found. As in Git, that is a fault only if objects are missing."""
        return next((self._lost[each] for each in self.seen_from(objects) if each in self._lost), None)

    def _read(self, objects: Path) -> Iterator[Path]:
        file = objects / "info/alternates"
        for line in file.read_bytes().split(b"\n") if file.is_file() else ():
            line = line.removesuffix(b"\r")
            if not line or line.startswith(b"#"):
                continue
            raw = Path(os.fsdecode(_unquoted(line)))
            found = [objects / raw] if (objects / raw).is_dir() else self._moved(raw, objects)
            if len(found) == 1:
                yield found[0].resolve()
            else:
                problem = f"could be any of {', '.join(map(str, found))}" if found else "does not exist"
                self._lost[objects] = f"it borrows from {raw}, which {problem}"

    def _moved(self, raw: Path, borrower: Path) -> list[Path]:
        if self._tree is None or not raw.is_absolute():
            return []
        parts = Path(os.path.normpath(raw)).parts
        places = (self._tree.joinpath(*parts[start:]) for start in range(1, len(parts) - 1))
        return sorted({place.resolve() for place in places if place.is_dir()} - {borrower})


def _unquoted(line: bytes) -> bytes:
    """Undo C-style quoting. Like git, take a line with bad quoting literally."""
    if not (quoted := _QUOTED.fullmatch(line)):
        return line
    return re.sub(
        rb"\\([0-7]{3}|.)",
        lambda escape: bytes([int(escape[1], 8) if len(escape[1]) == 3 else _ESCAPES[escape[1][0]]]),
        quoted[1],
    )
