"""A commit of file changes. It reads no blob, so a partial repository's origin is never asked."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

import msgspec

from millpond.cluster.git.push import Command
from millpond.cluster.rpc.edits import CommitRequest, Committed, Write
from millpond.cluster.state.records import ObjectFormat
from millpond.cluster.threads import blocking
from millpond.node.edits import trees
from millpond.node.edits.expectations import require_format, require_refs
from millpond.node.edits.objects import NewObjects, batch_contents, commit_text
from millpond.node.git import revisions
from millpond.node.kit import Kit
from millpond.node.replicas.applier import Version
from millpond.node.writes.edits import Edit, once


async def commit(kit: Kit, request: CommitRequest) -> Committed:
    old = None if request.is_new_branch else request.parent

    @asynccontextmanager
    async def author(version: Version) -> AsyncIterator[Edit]:
        links = (
            each.content for each in request.changes if isinstance(each, Write) and each.mode == "submodule"
        )
        require_format(version, [request.parent, *links])
        require_refs(request.route, version, [(request.ref, old)])
        stored = await _folders_of(kit, version, request.parent, request) if request.parent else {}
        made, pack = await blocking(_make, request, stored, version.record.object_format)
        command = Command(request.ref, old, made.commit)
        yield Edit([command], msgspec.msgpack.encode(made), once(pack), request.options)

    receipt = await kit.edits.carry_out(request.route, [request.ref], author)
    return msgspec.msgpack.decode(receipt, type=Committed)


async def _folders_of(
    kit: Kit, version: Version, parent: bytes, request: CommitRequest
) -> dict[bytes, bytes]:
    def ask() -> dict[bytes, bytes]:
        # With the slash only a folder is found, and no name can be read as revision syntax.
        folders = trees.folders_touched(request.changes)
        return {path: b"%b:%b/" % (parent, path) if path else parent + b"^{tree}" for path in folders}

    def read(said: bytes) -> dict[bytes, bytes]:
        found = zip(questions, batch_contents(questions.values(), said), strict=True)
        return {path: data for path, data in found if data is not None}

    questions = await blocking(ask)
    async with kit.views.shared(version) as view:
        if request.is_new_branch and await revisions.resolve(kit.git, view, version, parent) != parent:
            raise revisions.unknown(version, parent, "commit")
        stdin = b"\0".join(questions.values()) + b"\0"
        return await blocking(
            read, await kit.git.run(view, "cat-file", "--batch", "--buffer", "-z", stdin=stdin)
        )


def _make(
    request: CommitRequest, stored: dict[bytes, bytes], object_format: ObjectFormat
) -> tuple[Committed, bytes]:
    objects = NewObjects(object_format)
    tree = trees.edit_tree(stored, request.changes, objects)
    text = commit_text(tree, [request.parent] if request.parent else [], request.caption)
    return Committed(objects.add("commit", text), tree), objects.pack()
