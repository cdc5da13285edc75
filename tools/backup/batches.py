"""Restores small repositories many to a request, since each would spend its time on round trips."""

from collections.abc import Iterator, Mapping, Sequence

import msgspec

from millpond.cluster.api import models
from millpond.cluster.state.export import RepositoryExport
from millpond.cluster.state.records import File
from millpond.cluster.version import RULES_LEVEL
from millpond.node.storage import disk
from millpond.tools.backup.format import Network
from millpond.tools.backup.items import Item, install_request

_SMALL_BYTES, _SMALL_FILES = 128 * 1024, 64
_MAX_REPOSITORIES = 25
_MAX_BYTES = 512 * 1024
"""In base64, it stays under a router's default `max_json_size`."""
_MIN_BATCHES = 16
"""A batch goes to one storage set, so a few large batches would not be spread over the cluster."""


def size_if_small(network: Network) -> int | None:
    if network.pool or len(network.repositories) != 1 or network.repositories[0].objects.lfs:
        return None
    files = network.files
    size = sum(file.size for file in files)
    return size if size <= _SMALL_BYTES and len(files) <= _SMALL_FILES else None


def split(sizes: Mapping[File, int]) -> Iterator[list[File]]:
    """No batches at all if there are too few repositories."""
    if (most := min(_MAX_REPOSITORIES, len(sizes) // _MIN_BATCHES)) < 2:
        return
    batch: list[File] = []
    filled = 0
    for file, size in sizes.items():
        if len(batch) == most or filled + size > _MAX_BYTES:
            yield batch
            batch, filled = [], 0
        batch.append(file)
        filled += size
    yield batch


def request_for(
    items: Sequence[Item], contents: Mapping[File, bytes], cluster_id: str
) -> models.InstallBatch:
    # Every router that takes batches knows the fields of this level.
    intake = models.Intake(None, format_level=RULES_LEVEL)
    requests, exports = [], []
    for item in items:
        each = item.repository
        exports.append(
            data := msgspec.json.encode(RepositoryExport(each.head, each.refs, each.objects, None, ()))
        )
        file = disk.identify(data)
        requests.append(
            install_request(item, intake, models.Upload(file.digest, file.size), item.key(cluster_id), None)
        )
    return models.InstallBatch(requests, [*contents.values(), *exports])
