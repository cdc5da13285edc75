"""Keeps the credentials of origins and pre-receive checks readable while the cluster secret is rotated."""

from contextlib import suppress

import structlog
from msgspec.structs import replace

from millpond.cluster.errors import MillpondError
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.entries import ChangeOrigin, ChangeSyncSource, RepositoryCommand, ResealPreReceive
from millpond.cluster.state.records import Repository
from millpond.cluster.state.repositories import RepositoryTable
from millpond.node.consensus.proposer import Proposer, was_accepted

log = structlog.get_logger()


async def reseal(secret: ClusterSecret, repositories: RepositoryTable, proposer: Proposer) -> None:
    """On the leader. What fails now is tried again at the next call."""
    if len(secret.accepted) == 1:
        return
    for repository_id in [
        n
        for n, record in repositories.records.items()
        if record.origin or record.sync_source or record.rules.pre_receive
    ]:
        if (record := repositories.records.get(repository_id)) and (command := _resealing(secret, record)):
            with suppress(MillpondError):
                async with proposer.proposal(None) as proposal:
                    if was_accepted(await proposal.submit(command)):
                        log.info("sealed credentials with the new cluster secret", repository=repository_id)


def _resealing(secret: ClusterSecret, record: Repository) -> RepositoryCommand | None:
    """One value at a time. A pool's credentials change with those of its members."""
    if (check := record.rules.pre_receive) and (target := sealing.resealed(secret, check.target)):
        return ResealPreReceive(record.id, check, target)
    origin = None if record.is_pool else record.origin or record.sync_source
    if not (origin and origin.credentials and (sealed := sealing.resealed(secret, origin.credentials))):
        return None
    if record.origin:
        return ChangeOrigin(record.id, origin, origin.url, sealed)
    return ChangeSyncSource(record.id, origin, replace(origin, credentials=sealed))
