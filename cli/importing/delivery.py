"""Sends one repository's refs and packs to an intake."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass

from msgspec.structs import replace

from millpond.cli.backup.meter import Meter
from millpond.cli.backup.shipping import shipped
from millpond.cli.client import Client
from millpond.cli.importing.loads import Load
from millpond.cli.importing.refs import Refs
from millpond.cluster.state.contents import Consignment
from millpond.cluster.state.records import File, Tracking
from millpond.node.storage import disk
from millpond.router.api import models


@dataclass(frozen=True)
class Delivery:
    refs: Refs
    own: Load
    pooled: Load | None = None
    """A new pool, or what is to be added to one."""

    def ship(
        self, client: Client, intake: models.Intake, meter: Meter
    ) -> AbstractContextManager[models.Upload]:
        packed, load = self.refs.packed(), self.own + (self.pooled or Load())
        head, refs = self.refs.head, disk.identify(packed)

        def counted(chunks: Iterator[bytes]) -> Iterator[bytes]:
            for chunk in chunks:
                meter.count(len(chunk))
                yield chunk

        def read(file: File) -> Iterator[bytes]:
            return counted(iter([packed]) if file == refs else load.read(file))

        objects = replace(self.own.objects, tracking=Tracking(head, refs))
        consignment = Consignment(head, refs, objects, self.pooled.objects if self.pooled else None)
        return shipped(client, intake, consignment, read)
