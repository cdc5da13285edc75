"""Making new packs from a repository's objects, in a scratch copy of it."""

from collections.abc import Iterable
from pathlib import Path

from millpond.node.git.command import Git
from millpond.node.git.packs import NewPack
from millpond.node.storage.disk import blocking


def revisions(wanted: Iterable[bytes], known: Iterable[bytes] = ()) -> bytes:
    return b"".join([*(oid + b"\n" for oid in wanted), *(b"^%b\n" % oid for oid in known)])


async def pack_reachable(
    git: Git, work: Path, wanted: Iterable[bytes], known: Iterable[bytes] = ()
) -> list[NewPack]:
    """What `wanted` reaches, less what `known` reaches and what the pool holds. Nothing else gets in."""
    options = ("--revs", "--local", "--non-empty", "--delta-base-offset", "--quiet")
    await blocking((work / "new").mkdir, exist_ok=True)
    said = await git.run(work, "pack-objects", *options, "new/pack", stdin=revisions(wanted, known))
    return [await blocking(NewPack.read, work / "new", name) for name in said.decode().split()]


async def reaches(git: Git, work: Path, tips: Iterable[bytes], others: Iterable[bytes]) -> bool:
    """Whether `tips` certainly reach all that `others` do."""
    async with git.stream(work, "rev-list", "--objects", "--stdin", stdin=revisions(others, tips)) as beyond:
        return await anext(beyond, None) is None
