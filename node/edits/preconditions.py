"""The preconditions that a caller gives with an edit, checked before any work is done.

The push that an edit becomes checks the refs again, in the log's order.
"""

from collections.abc import Iterable

from millpond.cluster.errors import Conflict, InvalidRequest
from millpond.cluster.git.refnames import printable
from millpond.cluster.rpc.messages import GitRequest
from millpond.node.replicas.applier import Version
from millpond.node.replicas.revisions import id_length
from millpond.node.writes.api_writes import nothing_changed_message


def require_format(version: Version, oids: Iterable[bytes | None]) -> None:
    record, length = version.record, id_length(version)
    if wrong := next((oid for oid in oids if oid and len(oid) != length), None):
        raise InvalidRequest(
            f"{wrong.decode()} is not an id of {record.path}, "
            f"whose {record.object_format} ids have {length} digits"
        )


def require_refs(route: GitRequest, version: Version, expected: Iterable[tuple[bytes, bytes | None]]) -> None:
    causes = []
    for name, oid in expected:
        ref = version.refs.get(name)
        if oid != (ref.oid if ref else None):
            found = f"is at {ref.oid.decode()}" if ref else "does not exist"
            wanted = f"at {oid.decode()}" if oid else "not to exist"
            causes.append(f"{printable(name)} {found}, but was expected {wanted}")
    if causes:
        raise Conflict(nothing_changed_message(route, causes))
