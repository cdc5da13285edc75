"""Keeps the credentials of origins readable while the cluster secret is rotated."""

from contextlib import suppress

import structlog

from millpond.cluster.errors import MillpondError
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.entries import ChangeOrigin
from millpond.cluster.state.repositories import RepositoryTable
from millpond.node.consensus.proposer import Proposer, was_accepted

log = structlog.get_logger()


async def reseal(secret: ClusterSecret, repositories: RepositoryTable, proposer: Proposer) -> None:
    """On the leader. What fails now is tried again at the next call."""
    if len(secret.accepted) == 1:
        return
    for repository_id in [
        n for n, record in repositories.records.items() if record.origin and not record.is_pool
    ]:
        origin = record.origin if (record := repositories.records.get(repository_id)) else None
        if origin and origin.credentials and (sealed := sealing.resealed(secret, origin.credentials)):
            with suppress(MillpondError):
                async with proposer.proposal(None) as proposal:
                    decision = await proposal.submit(ChangeOrigin(repository_id, origin, origin.url, sealed))
                    if was_accepted(decision):
                        log.info("sealed credentials with the new cluster secret", repository=repository_id)
