"""An annotated tag: its object and its ref, in one write."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec

from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import TAGS
from millpond.cluster.rpc.edits import Tagged, TagRequest
from millpond.cluster.runtime.threads import blocking
from millpond.node.context import SetContext
from millpond.node.edits.objects import NewObjects
from millpond.node.edits.preconditions import require_refs
from millpond.node.git.kinds import kinds_of
from millpond.node.replicas import revisions
from millpond.node.replicas.applier import Version
from millpond.node.writes.api_writes import ApiWrite, ApiWrites, single_chunk


async def tag(context: SetContext, writes: ApiWrites, request: TagRequest) -> Tagged:
    @asynccontextmanager
    async def build(version: Version) -> AsyncIterator[ApiWrite]:
        require_refs(request.route, version, [(request.ref, None)])
        target, kind = await _target(context, version, request.revision)
        name, objects = request.ref.removeprefix(TAGS), NewObjects(version.record.object_format)
        header = b"object %b\ntype %b\ntag %b\ntagger %b\n" % (target, kind.encode(), name, request.tagger)
        made = Tagged(await blocking(objects.add, "tag", b"%b\n%b" % (header, request.message)), target)
        objects.add_empty_tree_if_among([target])
        command, pack = RefCommand(request.ref, None, made.tag), await blocking(objects.pack)
        yield ApiWrite([command], msgspec.msgpack.encode(made), single_chunk(pack), request.options)

    return msgspec.msgpack.decode(await writes.run(request.route, [request.ref], build), type=Tagged)


async def _target(context: SetContext, version: Version, revision: bytes) -> tuple[bytes, str]:
    """As in `git tag`, the revision is not peeled. It may be a blob that the origin has yet to send."""
    whole_id = revisions.known_at_once(version, revision)
    loaded = await context.lazy_fetcher.provide(version, [whole_id] if whole_id else [])
    async with context.views.shared(loaded) as view:
        target = await revisions.resolve(context.git, view, version, revision, "object")
        (kind,) = await kinds_of(context.git, view, [target])
    if kind is None:
        raise revisions.unknown(version, revision)
    return target, kind
