"""Which object directories borrow from which."""

import os
import re
from collections.abc import Iterator
from pathlib import Path

_ESCAPES = dict(zip(b'abfnrtv\\"', b'\a\b\f\n\r\t\v\\"', strict=True))
_QUOTED = re.compile(rb'"((?:[^"\\]|\\[abfnrtv\\"]|\\[0-3][0-7]{2})*)"')


class Alternates:
    """`tree` is where to look for a lender whose absolute path leads nowhere, since a tree may have moved."""

    def __init__(self, tree: Path | None = None) -> None:
        self._tree = tree
        self._lenders: dict[Path, list[Path]] = {}
        self._lost: dict[Path, str] = {}

    def seen_from(self, objects: Path) -> list[Path]:
        """Itself, and all that it borrows from, directly or not."""
        seen = [objects]
        for each in seen:
            if each not in self._lenders:
                self._lenders[each] = list(dict.fromkeys(self._read(each)))
            seen += [lender for lender in self._lenders[each] if lender not in seen]
        return seen

    def lost_by(self, objects: Path) -> str | None:
        """Git goes on without a lender that is gone, and so that is a fault only if objects are missing."""
        return next((self._lost[each] for each in self.seen_from(objects) if each in self._lost), None)

    def _read(self, objects: Path) -> Iterator[Path]:
        listing = objects / "info/alternates"
        for line in listing.read_bytes().split(b"\n") if listing.is_file() else ():
            line = line.removesuffix(b"\r")
            if not line or line.startswith(b"#"):
                continue
            written = Path(os.fsdecode(_unquoted(line)))
            found = [objects / written] if (objects / written).is_dir() else self._moved(written, objects)
            if len(found) == 1:
                yield found[0].resolve()
            else:
                fate = f"could be any of {', '.join(map(str, found))}" if found else "does not exist"
                self._lost[objects] = f"it borrows from {written}, which {fate}"

    def _moved(self, written: Path, borrower: Path) -> list[Path]:
        if self._tree is None or not written.is_absolute():
            return []
        parts = Path(os.path.normpath(written)).parts
        places = (self._tree.joinpath(*parts[start:]) for start in range(1, len(parts) - 1))
        return sorted({place.resolve() for place in places if place.is_dir()} - {borrower})


def _unquoted(line: bytes) -> bytes:
    """Like git, it takes a line with bad quoting as it is."""
    if not (quoted := _QUOTED.fullmatch(line)):
        return line
    return re.sub(
        rb"\\([0-7]{3}|.)",
        lambda escape: bytes([int(escape[1], 8) if len(escape[1]) == 3 else _ESCAPES[escape[1][0]]]),
        quoted[1],
    )
