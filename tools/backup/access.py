"""Brings back the tokens, SSH keys, issuers and webhooks of an encrypted backup."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

import msgspec

from millpond.client import Client
from millpond.cluster.api.models import AccessExport, AccessImported, ImportAccess
from millpond.tools.retries import with_retries

T = TypeVar("T")

_BATCH_BYTES = 32 * 1024


def restore_access(
    client: Client, saved: AccessExport, new_ids: Mapping[int, int], *, only_webhooks: bool
) -> AccessImported:
    """`new_ids` has the id in the cluster for each id in the backup. Other repositories get no webhooks."""
    webhooks = [
        msgspec.structs.replace(each, repository=new_ids[each.repository])
        for each in saved.webhooks
        if each.repository in new_ids
    ]
    requests: list[ImportAccess] = []
    if not only_webhooks:
        requests += (ImportAccess(tokens=batch) for batch in _batches(saved.tokens))
        requests += (ImportAccess(issuers=batch) for batch in _batches(saved.issuers))
    requests += (ImportAccess(webhooks=batch) for batch in _batches(webhooks))
    results = [with_retries(partial(client.import_access, each)) for each in requests]
    return AccessImported(
        tokens=sum(each.tokens for each in results),
        keys=sum(each.keys for each in results),
        issuers=sum(each.issuers for each in results),
        webhooks=sum(each.webhooks for each in results),
        notes=[note for each in results for note in each.notes],
    )


def _batches(items: Sequence[T]) -> Iterator[list[T]]:
    """A router limits the size of a request."""
    batch: list[T] = []
    size = 0
    for item in items:
        batch.append(item)
        if (size := size + len(msgspec.json.encode(item))) >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch
