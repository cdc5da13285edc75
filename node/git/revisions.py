"""Turns what a caller names into an object id."""

import re
from pathlib import Path

from millpond.cluster.errors import NotFound
from millpond.cluster.git.refnames import BRANCHES, TAGS, printable
from millpond.node.git.command import Git
from millpond.node.replicas.applier import Version

# A shorter prefix would let a caller list, by trying them all, objects that no ref reaches.
_ID = re.compile(rb"[0-9a-fA-F]{7,64}")
_REVISION = re.compile(rb"([^~^]+)((?:[~^][0-9]{0,9}){0,100})", re.DOTALL)


def unknown(version: Version, revision: bytes, kind: str = "revision") -> NotFound:
    return NotFound(f"{version.record.path} has no {kind} '{printable(revision[:300])}'")


def named_by(version: Version, name: bytes) -> bytes | None:
    """A whole id is an id. Otherwise a ref comes first, looked for as git does: tags before branches."""
    if _ID.fullmatch(name) and len(name) == (40 if version.record.object_format == "sha1" else 64):
        return name.lower()
    names = (
        [version.record.head]
        if name == b"HEAD"
        else [each + name for each in (b"", b"refs/", TAGS, BRANCHES)]
    )
    if ref := next(filter(None, map(version.refs.get, names)), None):
        return ref.oid
    return name.lower() if _ID.fullmatch(name) else None


async def resolve(git: Git, view: Path, version: Version, revision: bytes, kind: str = "commit") -> bytes:
    """`revision` is HEAD, a ref or an id, with any `~n` and `^n`. It is peeled to an object of `kind`."""
    found = _REVISION.fullmatch(revision)
    if found and (start := named_by(version, found[1])):
        question = b"%b%b^{%b}\n" % (start, found[2], kind.encode())
        answer = (await git.run(view, "cat-file", "--batch-check=%(objectname)", stdin=question)).strip()
        if b" " not in answer:
            return answer
    raise unknown(version, revision)
