"""Replays one side's commits on the other's tip, as `git rebase` does with its default options."""

import hashlib
import re
from collections.abc import Callable

from msgspec.structs import replace

from millpond.cluster.errors import TooLarge
from millpond.cluster.rpc.edits import CommitHeader
from millpond.node.edits import limits
from millpond.node.edits.conflicts import HasConflicts
from millpond.node.edits.merge_repository import ADVICE, MergeRepository
from millpond.node.edits.objects import commit_text
from millpond.node.edits.stored_commits import StoredCommits
from millpond.node.edits.three_way import merged_from_base

_MAX_COMMITS = 1000
_MAX_CHANGES = 500_000
_IGNORED_IN_A_PATCH_ID = re.compile(rb'[ "]|\\[tnr]')


async def has_merges(repository: MergeRepository, ours: bytes, theirs: bytes) -> bool:
    """Among the commits that only `theirs` reaches."""
    walk = ("rev-list", "--merges", "--max-count=1", f"{ours.decode()}..{theirs.decode()}")
    return bool(await repository.git.run(repository.path, *walk))


async def rebased(repository: MergeRepository, ours: bytes, theirs: bytes, header: CommitHeader) -> bytes:
    """Return the new tip. Merge commits are left out, and so are commits whose changes are there already."""
    listed = await _commits_to_replay(repository, ours, theirs)
    async with StoredCommits.open(repository) as commits:
        tip, tree = ours, await commits.tree_of(ours)
        for oid, is_upstream in listed:
            commit = await commits.read(oid)
            parent = commit.parents[0] if commit.parents else None
            before = await commits.tree_of(parent)
            began_empty = before == commit.tree
            if is_upstream and not began_empty:
                continue
            if parent == tip:
                tip, tree = oid, commit.tree
                continue
            try:
                after = await merged_from_base(
                    repository, before, tree, commit.tree, f"the rebase of {oid.decode()}"
                )
            except HasConflicts as conflicts:
                raise HasConflicts(replace(conflicts.report, commit=oid)) from None
            if after != tree or began_empty:
                copy = replace(header, author=commit.author or header.author, message=commit.message)
                tip, tree = await repository.store("commit", commit_text(after, [tip], copy)), after
    return tip


async def _commits_to_replay(
    repository: MergeRepository, ours: bytes, theirs: bytes
) -> list[tuple[bytes, bool]]:
    """In order, each with whether our side has a commit with the same patch."""
    git, one, other = repository.git.limited(limits.MEMORY), ours.decode(), theirs.decode()
    count = ("rev-list", "--count", "--no-merges", f"--max-count={_MAX_COMMITS + 1}", f"{one}..{other}")
    if int(await git.run(repository.path, *count)) > _MAX_COMMITS:
        raise TooLarge(f"a rebase may replay at most {_MAX_COMMITS:,} commits; {ADVICE}")
    if repository.is_partial:
        await repository.load(await _blobs_of_similar_patches(repository, one, other))
    options = ("--reverse", "--topo-order", "--no-merges", "--right-only", "--cherry-mark")
    lines = await git.run(repository.path, "rev-list", *options, f"{one}...{other}")
    return [(line[1:], line.startswith(b"=")) for line in lines.split()]


async def _blobs_of_similar_patches(repository: MergeRepository, ours: str, theirs: str) -> set[bytes]:
    """Git reads the files of two commits to compare their patches only if they change the same paths."""
    their_blobs: dict[bytes, set[bytes]] = {}
    needed: set[bytes] = set()

    def note_theirs(paths: bytes, blobs: set[bytes]) -> None:
        their_blobs.setdefault(paths, set()).update(blobs)
        _require_few(sum(map(len, their_blobs.values())))

    def note_ours(paths: bytes, blobs: set[bytes]) -> None:
        if paths in their_blobs:
            needed.update(blobs, their_blobs[paths])
            their_blobs[paths].clear()
            _require_few(len(needed))

    await _list_patches(repository, f"{ours}..{theirs}", note_theirs)
    await _list_patches(repository, f"{theirs}..{ours}", note_ours)
    return needed


async def _list_patches(
    repository: MergeRepository, commits: str, note: Callable[[bytes, set[bytes]], None]
) -> None:
    """For each commit that is not empty, `note` gets a digest of its paths, and their old and new blobs."""
    options = ("--no-merges", "--root", "--raw", "--no-renames", "--no-abbrev", "--format=%H", commits)
    paths, blobs, rest = hashlib.sha256(), set[bytes](), b""
    async with repository.git.limited(limits.MEMORY).stream(repository.path, "log", *options) as output:
        async for chunk in output:
            *lines, rest = (rest + chunk).split(b"\n")
            for line in lines:
                if line.startswith(b":"):
                    facts, _, path = line.partition(b"\t")
                    paths.update(_IGNORED_IN_A_PATCH_ID.sub(b"", path))
                    blobs.update(oid for oid in facts.split()[2:4] if oid.strip(b"0"))
                elif blobs:
                    note(paths.digest(), blobs)
                    paths, blobs = hashlib.sha256(), set()
            _require_few(len(blobs))
    if blobs:
        note(paths.digest(), blobs)


def _require_few(blobs: int) -> None:
    if blobs > _MAX_CHANGES:
        raise TooLarge(f"this rebase would compare over {_MAX_CHANGES:,} versions of files; {ADVICE}")
