"""What an import, a sync or a hydration says about the LFS objects that it did not get from the origin."""

import re
from pathlib import Path

from millpond.cluster.git.remotes import blob_limit
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.version import LFS_LEVEL
from millpond.node.git import lfs_pointers, promisor
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.imports.lfs_fetch import FetchedLfs

_MOST_REASONS = 5
_NAMED = 3
_LONGEST_CONFIG = 64 * 1024
_ATTRIBUTES_FILE = rb'^\d+ blob (\w+)\t(?:.*/)?\.gitattributes"?$'


async def on_fetch(git: Git, view: Path, tip: bytes | None, fetched: FetchedLfs) -> list[str]:
    """`tip` is that of the default branch."""
    notes = await blocking(_on_objects, fetched)
    if fetched.lacking and tip and await _names_a_server(git, view, tip):
        notes.append(
            "its .lfsconfig sets lfs.url, and only the origin's own LFS server was asked; "
            "to bring the objects, run `git lfs fetch --all` in a clone, and `git lfs push --all` to here"
        )
    return notes


async def on_filter(git: Git, view: Path, tip: bytes | None, filter_spec: str | None) -> list[str]:
    """A filter can leave the pointers at the origin. Only a .gitattributes file then hints at them."""
    limit = blob_limit(filter_spec) if filter_spec else None
    if tip is None or limit is None or limit > lfs_pointers.LONGEST:
        return []
    if not await promisor.collect(git, view, ("ls-tree", "-r", tip.decode()), b"", None, _ATTRIBUTES_FILE):
        return []
    return [
        "it has a .gitattributes file, and the filter leaves any Git LFS pointers at the origin; "
        "`repo hydrate` brings their objects"
    ]


def _on_objects(fetched: FetchedLfs) -> list[str]:
    groups, notes = sorted(fetched.lacking.items(), key=lambda group: (-len(group[1]), group[1])), []
    for lacking, pointers in groups[:_MOST_REASONS]:
        note = lfs_pointers.note_on_missing(pointers, "damaged" if lacking.is_damaged else "missing")
        notes.append(f"{note}; {lacking.why}" if lacking.why else note)
    others = (pointer for _, pointers in groups[_MOST_REASONS:] for pointer in pointers)
    notes.append(lfs_pointers.note_on_missing(others))
    notes.append(_on_skipped(fetched.blocked, "they were purged, and are blocked here"))
    too_early = f"they need format level {LFS_LEVEL}; sync from the origin's URL after the upgrade"
    notes.append(_on_skipped(fetched.too_early, too_early))
    return [note for note in notes if note]


def _on_skipped(pointers: list[Pointer], why: str) -> str | None:
    if not pointers:
        return None
    named = ", ".join(each.oid for each in pointers[:_NAMED])
    more = f" and {len(pointers) - _NAMED:,} more" if len(pointers) > _NAMED else ""
    return f"some Git LFS objects were not downloaded ({named}{more}), because {why}"


async def _names_a_server(git: Git, view: Path, tip: bytes) -> bool:
    listed = await git.run(view, "ls-tree", tip.decode(), "--", ".lfsconfig")
    if not (entry := re.match(rb"\d+ blob (\w+)\t", listed)):
        return False
    try:
        if int(await git.run(view, "cat-file", "-s", entry[1].decode())) > _LONGEST_CONFIG:
            return False
        return bool(await git.run(view, "config", "--no-includes", f"--blob={entry[1].decode()}", "lfs.url"))
    except GitFailed:
        # It has no such key, is no config file, or is still at the origin.
        return False
