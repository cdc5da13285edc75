"""Turns what a caller names into an object id."""

import hashlib
import re
from pathlib import Path

from millpond.cluster.errors import NotFound
from millpond.cluster.git.refnames import BRANCHES, TAGS, cited
from millpond.node.git.command import Git, GitFailed, Unreadable
from millpond.node.replicas.applier import Version

# A shorter prefix would let a caller list, by trying them all, objects that no ref reaches.
_ID = re.compile(rb"[0-9a-fA-F]{7,64}")
_REVISION = re.compile(rb"([^~^]+)((?:[~^][0-9]{0,9}){0,100})", re.DOTALL)


def unknown(version: Version, revision: bytes, kind: str = "revision") -> NotFound:
    return NotFound(f"{version.record.path} has no {kind} {cited(revision)}")


def named_by(version: Version, name: bytes) -> bytes | None:
    """A whole id is an id. Otherwise a ref comes first, looked for as git does: tags before branches."""
    if _ID.fullmatch(name) and len(name) == id_length(version):
        return name.lower()
    names = (
        [version.record.head]
        if name == b"HEAD"
        else [each + name for each in (b"", b"refs/", TAGS, BRANCHES)]
    )
    if ref := next(filter(None, map(version.refs.get, names)), None):
        return ref.oid
    return name.lower() if _ID.fullmatch(name) else None


def known_at_once(version: Version, revision: bytes) -> bytes | None:
    """The whole id, if it takes no git to tell. The object may not exist."""
    oid = named_by(version, revision)
    return oid if oid and len(oid) == id_length(version) else None


async def resolve(git: Git, view: Path, version: Version, revision: bytes, kind: str = "commit") -> bytes:
    """`revision` is HEAD, a ref or an id, with any `~n` and `^n`. It is peeled to an object of `kind`."""
    found = _REVISION.fullmatch(revision)
    if not (found and (start := named_by(version, found[1]))):
        raise unknown(version, revision)
    starts = [start]
    if len(start) != id_length(version):
        # Asked in any other way, git would prefer a tag of that name, and a view's tags may be outdated.
        starts = (await git.run(view, "rev-parse", f"--disambiguate={start.decode()}")).split()
    queries = b"".join(b"%b\n%b%b^{%b}\n" % (each, each, found[2], kind.encode()) for each in starts)
    stdout = (await git.run(view, "cat-file", "--batch-check=%(objectname)", stdin=queries)).splitlines()
    responses = {each for each in stdout[1::2] if b" " not in each}
    if len(responses) > 1:
        several = f"several objects whose ids begin with '{start.decode()}'"
        raise NotFound(f"{version.record.path} has {several}; give more digits")
    if responses:
        return responses.pop()
    # Of what a ref points at, only a promised blob may be missing.
    if start != found[1].lower() and b" " in stdout[0] and not version.record.origin:
        raise Unreadable(start.decode())
    raise unknown(version, revision)


async def merge_bases(git: Git, view: Path, one: bytes, other: bytes) -> list[bytes]:
    """The first is the one that git takes where it needs only one."""
    try:
        return (await git.run(view, "merge-base", "--all", one.decode(), other.decode())).split()
    except GitFailed as failure:
        if failure.cause != "exit status 1":
            raise
        return []


def id_length(version: Version) -> int:
    return 2 * hashlib.new(version.record.object_format).digest_size
