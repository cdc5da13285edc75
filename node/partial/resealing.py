"""Keeps the credentials of origins readable while the cluster secret is rotated."""

from contextlib import suppress

import structlog

from millpond.cluster import sealing
from millpond.cluster.errors import MillpondError
from millpond.cluster.secret import ClusterSecret
from millpond.cluster.state.catalog import Catalog
from millpond.cluster.state.entries import ChangeOrigin
from millpond.node.writes.proposer import Proposer

log = structlog.get_logger()


async def reseal(secret: ClusterSecret, catalog: Catalog, proposer: Proposer) -> None:
    """On the leader. What fails now is tried again at the next call."""
    if len(secret.accepted) == 1:
        return
    for repository_id in [n for n, record in catalog.records.items() if record.origin and not record.is_pool]:
        origin = record.origin if (record := catalog.records.get(repository_id)) else None
        if origin and origin.credentials and (sealed := sealing.resealed(secret, origin.credentials)):
            with suppress(MillpondError):
                async with proposer.proposal(None) as proposal:
                    if await proposal.submit(ChangeOrigin(repository_id, origin, origin.url, sealed)):
                        log.info("sealed credentials with the new cluster secret", repository=repository_id)
