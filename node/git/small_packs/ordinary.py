"""Recognizes ordinary commits and trees: those in which no version of git's fsck finds a fault."""

import binascii
import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

from millpond.node.git.small_packs.encoding import BLOB, TREE
from millpond.node.git.small_packs.hashing import WIDTHS, NeedsGit

_IDENT = rb"[^<>\n]+ <[^<>\n]*> (?:0|[1-9]\d{0,10}) [+-]\d{4}\n"
_COMMITS = {
    width: re.compile(
        rb"tree ([0-9a-f]{%d})\n((?:parent [0-9a-f]{%d}\n)*+)author %bcommitter %b(?:[^\n]++\n)*+\n"
        % (2 * width, 2 * width, _IDENT, _IDENT)
    )
    for width in WIDTHS.values()
}
_ENTRIES = {
    width: re.compile(rb"(?:100644|40000|100755|120000|160000) [^\0/\\]{1,255}+\0.{%d}" % width, re.DOTALL)
    for width in WIDTHS.values()
}
_FOLDER, _SYMLINK, _SUBMODULE = b"40000 ", b"120000 ", b"160000 "
_SHORT_NAME = re.compile(rb"~\d")
"""On NTFS, a name such as GIT~1 is an alias."""
_IGNORED_BY_HFS = re.compile(rb"\xe2\x80[\x8c-\x8f\xaa-\xae]|\xe2\x81[\xaa-\xaf]|\xef\xbb\xbf")
_FILES_THAT_FSCK_READS = (b".gitmodules", b".gitattributes")


class Commit(NamedTuple):
    tree: bytes
    parents: list[bytes]


def read_commit(data: bytes, width: int) -> Commit:
    if b"\0" in data or not (found := _COMMITS[width].match(data)):
        raise NeedsGit("an unusual commit")
    return Commit(binascii.unhexlify(found[1]), list(map(binascii.unhexlify, found[2].split()[1::2])))


def tree_entries(data: bytes, width: int) -> list[bytes]:
    """Each is a mode, a space, a name, a NUL and an id."""
    entries = _ENTRIES[width].findall(data)
    if sum(map(len, entries)) != len(data):
        raise NeedsGit("an unusual entry in a tree")
    return entries


def links_of_tree(data: bytes, width: int, stored: Collection[bytes]) -> Iterator[tuple[bytes, int]]:
    """The id and type of each object that it needs, apart from those of `stored`: entries of stored trees."""
    entries, end = tree_entries(data, width), -width - 1
    # Git sorts a folder as if its name ended in a slash. A folder's mode has one digit less.
    keys = [entry[6:end] + b"/" if entry[0] == _FOLDER[0] else entry[7:end] for entry in entries]
    listed = b"\0" + b"\0".join(keys)
    if keys != sorted(keys) or len(set(listed.replace(b"/", b"").split(b"\0"))) != len(keys) + 1:
        raise NeedsGit("a tree is not sorted, or has a name twice")
    if _SHORT_NAME.search(listed) or (not listed.isascii() and _IGNORED_BY_HFS.search(listed)):
        raise NeedsGit("a name may be an alias")
    if b"\0" * (width + 1) in data:
        raise NeedsGit("a null id")
    if b"\0." in listed:
        for key, entry in zip(keys, entries, strict=True):
            if key.startswith(b"."):
                _require_plain_dotfile(key.removesuffix(b"/"), entry, entry in stored)
    for entry in set(entries).difference(stored):
        if not entry.startswith(_SUBMODULE):
            yield entry[-width:], TREE if entry.startswith(_FOLDER) else BLOB


def _require_plain_dotfile(name: bytes, entry: bytes, is_stored: bool) -> None:
    if name in _FILES_THAT_FSCK_READS and entry.startswith(b"100") and is_stored:
        # Git has read this very file under this name before.
        return
    as_ntfs_reads_it = name.lower().partition(b":")[0].rstrip(b". ")
    is_special = as_ntfs_reads_it in (b"", b".git", *_FILES_THAT_FSCK_READS)
    if is_special or not name.isascii() or entry.startswith(_SYMLINK):
        raise NeedsGit("a name that git treats specially")
