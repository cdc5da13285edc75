"""A merge into a branch: the one way that the objects of another member of a network enter a repository."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext, suppress
from functools import partial
from weakref import WeakValueDictionary

import msgspec
from msgspec.structs import replace

from millpond.cluster.errors import Conflict
from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import BRANCHES, cited, printable
from millpond.cluster.rpc.edits import Conflicted, MergeConflict, Merged, MergeRequest, MergeResponse
from millpond.node.context import SetContext
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.objects import commit_text
from millpond.node.edits.preconditions import require_format, require_refs
from millpond.node.edits.three_way import merged_tree
from millpond.node.git.lfs_search import PointerSearch
from millpond.node.lfs import carrying
from millpond.node.replicas import revisions
from millpond.node.replicas.applier import Version
from millpond.node.writes.api_writes import ApiWrite, ApiWrites, LostRace, nothing_changed_message

_MAX_TRIES = 20


class Merges:
    """Runs the merges into each branch one at a time."""

    def __init__(self) -> None:
        self._branch_locks: WeakValueDictionary[tuple[int, bytes], asyncio.Lock] = WeakValueDictionary()

    async def merge(self, context: SetContext, writes: ApiWrites, request: MergeRequest) -> MergeResponse:
        # Without the lock, all but one of the merges into a branch would be made in vain.
        async with self._branch_locks.setdefault((request.route.repository_id, request.ref), asyncio.Lock()):
            try:
                return MergeResponse(await _merge_with_retries(context, writes, request))
            except MergeConflict as conflict:
                return MergeResponse(Conflicted(str(conflict), tuple(conflict.paths), conflict.truncated))


async def _merge_with_retries(context: SetContext, writes: ApiWrites, request: MergeRequest) -> Merged:
    """A request result is final, so each try has its own id. A repeat meets the same results in order."""

    async def attempt(number: int) -> Merged:
        route = replace(request.route, request_id=f"{request.route.request_id}.{number}")
        receipt = await writes.run(route, [request.ref], partial(_build, context, request))
        return msgspec.msgpack.decode(receipt, type=Merged)

    for number in range(1, 1 if request.expected_tip else _MAX_TRIES):
        with suppress(LostRace):
            return await attempt(number)
    return await attempt(_MAX_TRIES)


@asynccontextmanager
async def _build(context: SetContext, request: MergeRequest, version: Version) -> AsyncIterator[ApiWrite]:
    if request.expected_tip:
        require_format(version, [request.expected_tip])
        require_refs(request.route, version, [(request.ref, request.expected_tip)])
    if (branch := version.refs.get(request.ref)) is None:
        raise revisions.unknown(version, request.ref.removeprefix(BRANCHES), "branch")
    source = await context.route_check.sibling(version, request.source) if request.source else version
    async with MergeRepository.open(context, version, source) as repository:
        theirs = await revisions.resolve(context.git, repository.source.view, source, request.revision)
        merged = await _merge(repository, request, branch.oid, theirs)
        known = [merged.old] if request.source else [merged.old, theirs]
        lfs = None
        if source.record.id != version.record.id and source.record.lfs and merged.new != merged.old:
            pointers = await PointerSearch(context.git, repository.path).reachable([merged.new], [merged.old])
            lfs = await carrying.for_merge(context, version, source, pointers)
        async with nullcontext() if merged.new in known else repository.pack_for(merged.new, known) as pack:
            command = RefCommand(request.ref, merged.old, merged.new)
            yield ApiWrite([command], msgspec.msgpack.encode(merged), pack, request.options, lfs)


async def _merge(repository: MergeRepository, request: MergeRequest, ours: bytes, theirs: bytes) -> Merged:
    bases = await repository.merge_bases(ours, theirs)
    if theirs in bases:
        return Merged("already-merged", ours, ours, theirs)
    if ours in bases and request.strategy != "merge-commit":
        return Merged("fast-forward", ours, theirs, theirs)
    both = f"{printable(request.ref)} and {cited(request.revision)}"
    if not bases:
        raise Conflict(nothing_changed_message(request.route, [f"{both} have unrelated histories"]))
    if request.strategy == "fast-forward-only":
        raise Conflict(
            nothing_changed_message(request.route, [f"{both} have diverged, so there is no fast-forward"])
        )
    assert request.header is not None
    text = commit_text(await merged_tree(repository, ours, theirs), [ours, theirs], request.header)
    new = await repository.git.run(
        repository.path, "hash-object", "-t", "commit", "-w", "--stdin", stdin=text
    )
    return Merged("merge-commit", ours, new.strip(), theirs)
