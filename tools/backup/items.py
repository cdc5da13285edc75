"""One repository of a backup on its way back, and the request that installs it."""

from dataclasses import dataclass

import msgspec

from millpond.cluster.api import models
from millpond.cluster.errors import UpgradePending
from millpond.cluster.version import MIRROR_LEVEL
from millpond.tools.backup.format import Network
from millpond.tools.backup.lfs import RestoredIndexes
from millpond.tools.upload import with_family_and_blocks, with_lfs_setting, with_rules


@dataclass(frozen=True)
class Item:
    network: Network
    repository: models.CapturedRepository
    path: str
    indexes: RestoredIndexes

    def key(self, cluster_id: str) -> str:
        """By which the cluster knows a repeat."""
        return f"{cluster_id}:{self.repository.id}:{self.repository.generation}:{self.repository.refs.digest}"


def install_request(
    item: Item, intake: models.Intake, export_file: models.Upload, key: str, pool_origin: str | None
) -> models.InstallRepository:
    repository, pool = item.repository, item.network.pool
    request = models.InstallRepository(
        item.path,
        export_file,
        key,
        visibility=repository.visibility,
        object_format=repository.object_format,
        quota=repository.quota,
        network=intake.network,
        pool_origin=pool_origin,
        role=repository.role or "read-only",
        pool_visibility=pool.visibility if pool else "public",
        origin=repository.origin,
        protected_refs=repository.protected_refs,
        read_only=repository.read_only,
    )
    request = with_family_and_blocks(request, intake, repository.family, repository.blocked)
    request = with_lfs_setting(request, intake, repository.require_lfs_objects)
    request = with_rules(request, intake, repository.rules)
    return _with_later_fields(request, intake, repository)


def _with_later_fields(
    request: models.InstallRepository, intake: models.Intake, repository: models.CapturedRepository
) -> models.InstallRepository:
    """An older router refuses fields that it does not know."""
    if intake.format_level >= MIRROR_LEVEL:
        return msgspec.structs.replace(
            request,
            is_restore=True,
            accept_faults=repository.accept_faults,
            accepts_promised_faults=repository.accepts_promised_faults,
            awaited_head=repository.awaited_head,
            sync_interval=repository.sync_interval,
            sync_source=repository.sync_source,
        )
    if repository.accept_faults or repository.sync_interval or repository.sync_source:
        raise UpgradePending(
            f"{request.path} is a mirror or accepts faults, which this router cannot restore; upgrade it"
        )
    return request
