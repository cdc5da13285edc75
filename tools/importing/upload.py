"""Sends one repository's refs, packs and LFS objects to an intake."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from msgspec.structs import replace

from millpond.client import Client
from millpond.cluster.api import models
from millpond.cluster.errors import MillpondError, UpgradePending
from millpond.cluster.state.export import RepositoryExport
from millpond.cluster.state.records import File, Tracking
from millpond.cluster.version import MIRROR_LEVEL
from millpond.node.storage import disk
from millpond.tools.importing.lfs_upload import LfsUpload
from millpond.tools.importing.pack_sets import PackSet
from millpond.tools.importing.refs import Refs
from millpond.tools.progress import ProgressMeter
from millpond.tools.upload import releasing_on_failure, upload_export


def require_accepts_faults(client: Client, intake: models.Intake) -> None:
    """An older router would refuse the field as unknown, and only after the upload."""
    if intake.format_level < MIRROR_LEVEL:
        with suppress(MillpondError):
            client.release_intake(intake)
        raise UpgradePending(f"the router at {client.url} is too old for accept_faults; upgrade it")


@dataclass(frozen=True)
class RepositoryUpload:
    """A repository's refs, its own packs and its LFS objects, ready to send."""

    refs: Refs
    own: PackSet
    lfs: LfsUpload
    pooled: PackSet | None = None
    """A new pool, or what is to be added to one."""

    @contextmanager
    def send(self, client: Client, intake: models.Intake, meter: ProgressMeter) -> Iterator[models.Upload]:
        with releasing_on_failure(client, intake):
            lfs = self.lfs.send(client, intake, meter)
        packed, pack_set = self.refs.packed(), self.own + (self.pooled or PackSet())
        head, refs = self.refs.head, disk.identify(packed)
        made = {refs: packed} | ({lfs.index.file: lfs.data} if lfs else {})

        def read(file: File) -> Iterator[bytes]:
            return meter.counting([made[file]] if file in made else pack_set.read(file))

        objects = replace(self.own.objects, tracking=Tracking(head, refs), lfs=(lfs.index,) if lfs else ())
        export = RepositoryExport(head, refs, objects, self.pooled.objects if self.pooled else None)
        with upload_export(client, intake, export, read) as export_file:
            yield export_file
