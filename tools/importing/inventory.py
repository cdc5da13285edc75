"""What a cluster holds, learnt from captures: one for each network, however many members are asked about."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from millpond.client import Client
from millpond.cluster.api.models import CapturedPool, CapturedRepository
from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.state.records import File
from millpond.tools.backup.retries import persist
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.pack_sets import PackSet, RemoteFiles


class OpenCapture:
    def __init__(self, client: Client, scratch: Scratch, repository_id: int) -> None:
        self._client, self._repository_id = client, repository_id
        self._latest = persist(lambda: client.capture_network(repository_id))
        self.pool, self.repositories = self._latest.pool, self._latest.repositories
        self.shelf = RemoteFiles(scratch, self._download)

    def close(self) -> None:
        with suppress(MillpondError):
            self._client.release_capture(self._latest)

    def _download(self, file: File) -> Iterator[bytes]:
        chunks = self._client.read_captured_file(self._latest, file)
        try:
            yield next(chunks, b"")
        except NotFound:
            # It ran out while other work took long. The next has the same file, unless that was repacked.
            self._latest = self._client.capture_network(self._repository_id)
            chunks = self._client.read_captured_file(self._latest, file)
        yield from chunks


@dataclass(frozen=True)
class StoredRepository:
    record: CapturedRepository
    capture: OpenCapture

    @property
    def pool(self) -> CapturedPool | None:
        return self.capture.pool

    @property
    def own(self) -> PackSet:
        return self.capture.shelf.load(self.record.objects)

    @property
    def pooled(self) -> PackSet:
        return self.capture.shelf.load(self.pool.objects) if self.pool else PackSet()

    def read(self, file: File) -> bytes:
        return b"".join(self.capture.shelf.read(file))


class ClusterInventory:
    def __init__(self, client: Client, scratch: Scratch) -> None:
        self._client, self._scratch = client, scratch
        self._captures: list[OpenCapture] = []
        self._inventory: dict[int, StoredRepository] = {}

    def of(self, repository_id: int) -> StoredRepository:
        if repository_id not in self._inventory:
            self._captures.append(capture := OpenCapture(self._client, self._scratch, repository_id))
            self._inventory |= {each.id: StoredRepository(each, capture) for each in capture.repositories}
        return self._inventory[repository_id]

    def close(self) -> None:
        """The next question takes a new capture."""
        self._inventory.clear()
        while self._captures:
            self._captures.pop().close()
