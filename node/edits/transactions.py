"""A ref transaction: a push that brings no objects."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.git.refnames import BRANCHES, printable
from millpond.cluster.rpc.edits import RefsChanged, RefsRequest
from millpond.cluster.runtime.threads import blocking
from millpond.node.context import SetContext
from millpond.node.edits.objects import NewObjects
from millpond.node.edits.preconditions import require_format, require_refs
from millpond.node.git.kinds import kinds_of
from millpond.node.replicas.applier import Version
from millpond.node.writes.api_writes import ApiWrite, ApiWrites, nothing_changed_message, single_chunk


async def update_refs(context: SetContext, writes: ApiWrites, request: RefsRequest) -> RefsChanged:
    commands = request.commands

    @asynccontextmanager
    async def build(version: Version) -> AsyncIterator[ApiWrite]:
        await blocking(_require_expected, request, version)
        await _require_targets(context, request, version)
        objects = NewObjects(version.record.object_format)
        objects.add_empty_tree_if_among(new for _, old, new in commands if new != old)
        yield ApiWrite(commands, pack=single_chunk(objects.pack()), options=request.options)

    await writes.run(request.route, [each.name for each in commands], build)
    return RefsChanged(sum(each.old != each.new for each in commands))


def _require_expected(request: RefsRequest, version: Version) -> None:
    require_format(version, (oid for _, old, new in request.commands for oid in (old, new)))
    require_refs(request.route, version, ((name, old) for name, old, _ in request.commands))


async def _require_targets(context: SetContext, request: RefsRequest, version: Version) -> None:
    """The view has the repository's packs and its pool's, and so nothing that is another member's own."""
    if not (targets := {name: new for name, old, new in request.commands if new and new != old}):
        return
    version = await context.lazy_fetcher.provide(version, targets.values())
    async with context.views.shared(version) as view:
        kinds = await kinds_of(context.git, view, targets.values())
    await blocking(_require_kinds, request, targets, kinds)


def _require_kinds(request: RefsRequest, targets: dict[bytes, bytes], kinds: list[str | None]) -> None:
    missing, unfit = [], []
    for (name, oid), kind in zip(targets.items(), kinds, strict=True):
        if kind is None:
            missing.append(f"it has no object {oid.decode()} for {printable(name)}")
        elif kind != "commit" and name.startswith(BRANCHES):
            unfit.append(f"{printable(name)} must point at a commit, and {oid.decode()} is a {kind}")
    if missing:
        raise NotFound(nothing_changed_message(request.route, missing))
    if unfit:
        raise InvalidRequest(nothing_changed_message(request.route, unfit))
