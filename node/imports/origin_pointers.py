"""The LFS pointers whose objects a sync or a hydration may ask the origin for.

Any writer can push a pointer with any id. So stored credentials are used only for the origin's own pointers.
"""

from pathlib import Path

from millpond.cluster.runtime.threads import blocking
from millpond.node.context import SetContext
from millpond.node.git import promisor
from millpond.node.git.command import Git
from millpond.node.git.id_tables import ids_in_indexes
from millpond.node.git.ids import Ids
from millpond.node.git.lfs_search import Pointers, PointerSearch
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.git.refs import RefTable
from millpond.node.imports.fetch import FetchSource, promisor_packs_only
from millpond.node.replicas.applier import Version


async def new_since(git: Git, last: RefTable, source: FetchSource) -> Pointers:
    """The new packs would not do, since a pool or a push may have brought a pointer without its object."""
    if last.checksum == source.refs.checksum:
        return Pointers()
    seen = await stored_tips(git, source.view, last)
    return await PointerSearch(git, source.view).reachable(await _tips(source.refs), seen)


async def all_reachable(
    context: SetContext, version: Version, last: RefTable, source: FetchSource, *, with_pushed: bool
) -> Pointers:
    """From the source's refs, as they are and as last seen. `with_pushed` adds all that ours reach."""
    git = context.git
    theirs = await _tips(source.refs) | await stored_tips(git, source.view, last)
    found = await PointerSearch(git, source.view).reachable(theirs)
    if not (with_pushed or version.record.origin):
        return found
    ours = await _tips(version.refs)
    async with context.views.shared(version) as view:
        search = PointerSearch(git, view)
        # The source's view of a partial repository lacks what was pushed, even if it is promised too.
        promised = await search.among(found.unread)
        others = await search.reachable(await ours.without(theirs), await ours.among(theirs))
    others = others if with_pushed else await _from_the_origin(context, version, others)
    return Pointers(found.by_blob) | promised | others


async def kept_by_hydration(context: SetContext, version: Version, since: Version | None = None) -> Pointers:
    """The origin's pointers that the refs or the non-promisor packs need. It may omit those of `since`."""
    record, searched = version.record, since.record.packs if since else ()
    async with context.views.shared(version) as view:
        indexes = [
            promisor.file_of(view, pack, "idx") for pack in record.non_promisor_packs if pack not in searched
        ]
        roots = await _tips(version.refs) | await blocking(ids_in_indexes, indexes, record.object_format)
        known = await stored_tips(context.git, view, since.refs) if since else Ids()
        found = await PointerSearch(context.git, view).reachable(await roots.without(known), known)
    return await _from_the_origin(context, version, found)


async def stored_tips(git: Git, view: Path, refs: RefTable) -> Ids:
    tips = await _tips(refs)
    return await tips.without(await promisor.absent_among(git, view, tips))


async def _from_the_origin(context: SetContext, version: Version, found: Pointers) -> Pointers:
    """Those that a partial repository's promisor packs have or promise."""
    if not found.by_blob:
        return found
    base = promisor_packs_only(version)
    async with context.views.writable(base) as view:
        absent = await promisor.absent_among(context.git, view, await blocking(Ids, found.by_blob))
        promised = PromisedBlobs.of(view, base.packs_with_pool)
        pushed = await blocking(lambda: set(promised.leave_out(absent)))
    return Pointers({blob: each for blob, each in found.by_blob.items() if blob not in pushed}, found.unread)


async def _tips(refs: RefTable) -> Ids:
    return await blocking(lambda: Ids(ref.oid for _, ref in refs.under()))
