"""What an import, a sync or a hydration says about the LFS objects that it did not get from the origin."""

import re
import shlex
from collections.abc import Iterable
from pathlib import Path

from millpond.cluster.git.remotes import blob_limit
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Origin
from millpond.cluster.version import LFS_LEVEL
from millpond.node.git import lfs_pointers, promisor
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.origin.lfs_client import Lacking
from millpond.node.imports.fetch import FetchSource
from millpond.node.imports.lfs_fetch import FetchedLfs

_MOST_REASONS = 5
_LONGEST_CONFIG = 64 * 1024
_ATTRIBUTES_FILE = rb'^\d+ blob (\w+)\t(?:.*/)?\.gitattributes"?$'


def sync_command(path: str, origin: Origin | None = None) -> str:
    """The command that asks again. `origin` is for a repository that does not store it."""
    if origin is None:
        return f"`millpond repo sync {path}`"
    login = ", with the credentials in the URL" if origin.credentials else ""
    return f"`millpond repo sync {path} --from {shlex.quote(origin.url)}`{login}"


async def on_fetch(git: Git, view: Path, tip: bytes | None, fetched: FetchedLfs, command: str) -> list[str]:
    """`tip` is that of the default branch, and `command` is from `sync_command`."""
    notes = await blocking(_on_objects, fetched)
    if fetched.too_large or fetched.too_early or any(each.why for each in fetched.lacking):
        notes.append(f"to ask again for the Git LFS objects that are left out, run {command}")
    if fetched.lacking and tip and await _names_a_server(git, view, tip):
        notes.append(
            "its .lfsconfig sets lfs.url, and only the origin's own LFS server was asked; "
            "to bring the objects, run `git lfs fetch --all` in a clone, and `git lfs push --all` to here"
        )
    return notes


async def on_filter(
    git: Git, source: FetchSource, filter_spec: str | None, seen: Iterable[bytes] = ()
) -> list[str]:
    """A filter can leave the pointers at the origin. Only a .gitattributes file then hints at them."""
    limit = blob_limit(filter_spec) if filter_spec else None
    if limit is None or limit > lfs_pointers.LONGEST or not await _has_attributes(git, source, seen):
        return []
    return [
        "its history has a .gitattributes file, and the filter leaves any Git LFS pointers at the origin; "
        "`repo hydrate` brings their objects"
    ]


async def _has_attributes(git: Git, source: FetchSource, seen: Iterable[bytes]) -> bool:
    """On the default branch, or changed by a commit that `seen` do not reach."""
    if (tip := source.tip) and await promisor.collect(
        git, source.view, ("ls-tree", "-r", tip.decode()), b"", None, _ATTRIBUTES_FILE
    ):
        return True
    ends = await blocking(lambda: b"\n".join([*source.tips, *(b"^" + oid for oid in seen), b""]))
    walk = ("rev-list", "--max-count=1", "--full-history", "--stdin", "--", ":(glob)**/.gitattributes")
    return bool(await git.run(source.view, *walk, stdin=ends))


def _on_objects(fetched: FetchedLfs) -> list[str]:
    missing, skipped = lfs_pointers.note_on_missing, lfs_pointers.note_on_skipped
    groups = sorted(fetched.lacking.items(), key=lambda group: (-len(group[1]), group[1]))
    refused = [(pointers, lacking.why) for lacking, pointers in groups if lacking.why]
    others = (pointer for pointers, _ in refused[_MOST_REASONS:] for pointer in pointers)
    notes = [
        missing(fetched.lacking.get(Lacking(is_damaged=True), ()), "damaged"),
        missing(fetched.lacking.get(Lacking(), ())),
        *(skipped(pointers, why) for pointers, why in refused[:_MOST_REASONS]),
        skipped(others, "the origin fails or refuses in other ways"),
        skipped(fetched.blocked, "what was purged is blocked here"),
        skipped(fetched.too_large, "no object may be larger than max_push_size"),
        skipped(fetched.too_early, f"Git LFS needs an upgrade to format level {LFS_LEVEL}"),
    ]
    return [note for note in notes if note]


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
