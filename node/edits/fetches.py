"""Points a ref at a commit of a fork, as a merge request does with its head."""

import msgspec

from millpond.cluster.errors import Conflict
from millpond.cluster.git.refnames import cited, printable
from millpond.cluster.rpc.edits import Fetched, FetchRequest
from millpond.node.context import SetContext
from millpond.node.edits.merge_repository import MergeRepository
from millpond.node.edits.preconditions import require_format, require_refs
from millpond.node.edits.ref_writer import RefMove, RefWriter
from millpond.node.git.kinds import kinds_of
from millpond.node.writes.api_writes import ApiWrites, nothing_changed_message


async def fetch(context: SetContext, writes: ApiWrites, writer: RefWriter, request: FetchRequest) -> Fetched:
    async def plan(repository: MergeRepository) -> RefMove:
        version = repository.target.version
        if request.checks_old:
            require_format(version, [request.old])
            require_refs(request.route, version, [(request.ref, request.old)])
        new = await repository.resolve(request.revision)
        current, head = version.refs.get(request.ref), version.refs.get(version.record.head)
        old, known = current.oid if current else None, [head.oid] if head else []
        if old and await kinds_of(repository.git, repository.path, [old]) == ["commit"]:
            known.append(old)
        if old and not request.force and not (old in known and old in await repository.merge_bases(old, new)):
            cause = f"{cited(request.revision)} is not a fast-forward of {printable(request.ref)}"
            raise Conflict(nothing_changed_message(request.route, [cause]))
        return RefMove(old, new, known if request.source else [new], Fetched(old, new))

    receipt = await writer.write(context, writes, request, request.ref, plan, retries=True)
    return msgspec.msgpack.decode(receipt, type=Fetched)
