"""What an import or a sync by URL tells its caller about the packs that it fetched."""

from pathlib import Path

from millpond.cluster.rpc import imports
from millpond.cluster.runtime.threads import blocking
from millpond.node.git import promisor
from millpond.node.git.command import Git
from millpond.node.git.fault_check import FoundFaults
from millpond.node.git.ids import Ids
from millpond.node.imports.fetch import Fetch, FetchSource

_NAMED = 5


def listed(faults: FoundFaults) -> tuple[imports.Fault, ...]:
    return tuple(imports.Fault(*each) for each in faults.all[: imports.MAX_FAULTS])


async def on_fetch(fetch: Fetch, source: FetchSource, fetched: Ids, before: Path | None = None) -> list[str]:
    """`before` is a view of what was stored already, which a thin pack repeats where it needs it."""
    git, listing = fetch.git, ("cat-file", "--batch-check=%(objectname) %(objecttype)", "--buffer")
    if not fetched:
        return []
    commits = await promisor.collect(git, source.view, listing, fetched.lines(), None, rb"^(\w+) commit$")
    if before:
        commits = await promisor.absent_among(git, before, commits)
    found = [_on_faults(fetch.faults), await _on_grafts(git, source, commits)]
    return [note for note in found if note]


def _on_faults(faults: FoundFaults) -> str | None:
    if len(faults.all) <= imports.MAX_FAULTS:
        return None
    return f"only the first {imports.MAX_FAULTS:,} faults are listed; `git fsck` in a clone finds them all"


async def _on_grafts(git: Git, source: FetchSource, commits: Ids) -> str | None:
    """An origin packs the parents that its grafts add, though no commit records them."""
    if not commits:
        return None
    tips = await blocking(Ids, source.tips)
    reached = await promisor.collect(
        git, source.view, ("rev-list", "--stdin"), tips.lines(), None, rb"^(\w+)$"
    )
    others = await commits.without(reached)
    if not (named := await blocking(lambda: [oid.decode() for oid in others])):
        return None
    more = f" and {len(named) - _NAMED:,} more" if len(named) > _NAMED else ""
    return (
        "the origin sent commits that no ref reaches, as it does if it has grafts "
        f"({', '.join(named[:_NAMED])}{more}); housekeeping will prune them, unless you run "
        "`git replace --convert-graft-file` there, and sync"
    )
