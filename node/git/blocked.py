"""Looks for purged objects in packs that are about to be stored."""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path

from millpond.cluster.errors import MillpondError
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, Pack, Repository
from millpond.cluster.state.rejections import blocked_object
from millpond.node.git.id_tables import find_in_index
from millpond.node.git.packs import NewPack
from millpond.node.git.promisor import PromisedBlobs


def found_in(pack: Pack, paths: Mapping[File, Path], oids: Collection[bytes]) -> list[bytes]:
    """Those of the objects that the pack has, or promises."""
    promised = PromisedBlobs([paths[pack.promisor]] if pack.promisor else []).cover(oids)
    return [*find_in_index(paths[pack.index], oids), *promised]


def refusal(
    blocked: Collection[str], where: str, packs: Iterable[Pack], paths: Mapping[File, Path]
) -> str | None:
    """Why the packs cannot be stored, if one of them has a blocked object."""
    oids = [oid.encode() for oid in blocked]
    for pack in packs if oids else ():
        if found := found_in(pack, paths, oids):
            return blocked_object(found[0], where)
    return None


async def require_unblocked(record: Repository, packs: Iterable[NewPack], error: type[MillpondError]) -> None:
    for new in packs if record.blocked else ():
        if reason := await blocking(refusal, record.blocked, record.label, [new.pack], new.sources):
            raise error(reason)
