"""The LFS pointers whose objects a sync or a hydration may ask the origin for."""

from millpond.cluster.runtime.threads import blocking
from millpond.node.context import SetContext
from millpond.node.git import promisor
from millpond.node.git.command import Git
from millpond.node.git.ids import Ids
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.lfs_search import Pointers, PointerSearch
from millpond.node.git.refs import RefTable
from millpond.node.imports.fetch import FetchSource, promisor_packs_only
from millpond.node.replicas.applier import Version


async def new_since(git: Git, last: RefTable, source: FetchSource) -> Pointers:
    """The new packs would not do, since a pool or a push may have brought a pointer without its object."""
    if last.checksum == source.refs.checksum:
        return Pointers()
    seen = await _tips(last)
    stored = await seen.without(await promisor.absent_among(git, source.view, seen))
    return await PointerSearch(git, source.view).reachable(await _tips(source.refs), stored)


async def all_reachable(context: SetContext, version: Version, source: FetchSource) -> Pointers:
    """From the source's refs, and from the repository's."""
    theirs, ours = await _tips(source.refs), await _tips(version.refs)
    found = await PointerSearch(context.git, source.view).reachable(theirs)
    if only_ours := await ours.without(theirs):
        # The source's view of a partial repository lacks what was pushed.
        async with context.views.shared(version) as view:
            found |= await PointerSearch(context.git, view).reachable(only_ours, await ours.among(theirs))
    return found


async def loaded(context: SetContext, version: Version) -> set[Pointer]:
    """The reachable ones that a partial repository has had from its origin.

    A fork uses its parent's credentials, so a pointer that was pushed to it must not get it an object.
    """
    async with context.views.shared(version) as view:
        found = await PointerSearch(context.git, view).reachable(await _tips(version.refs))
    if not found.by_blob:
        return set()
    async with context.views.writable(promisor_packs_only(version)) as view:
        return (await PointerSearch(context.git, view).among(await blocking(Ids, found.by_blob))).all


async def _tips(refs: RefTable) -> Ids:
    return await blocking(lambda: Ids(ref.oid for _, ref in refs.under()))
