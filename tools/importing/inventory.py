"""What a cluster has, read from captures: one for each network, however many members are asked about."""

import threading
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from millpond.client import Client
from millpond.cluster.api.models import CapturedPool, CapturedRepository
from millpond.cluster.errors import InvalidRequest, MillpondError, NotFound
from millpond.cluster.state.records import File
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import BadIndex
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.pack_sets import PackSet, RemoteFiles
from millpond.tools.retries import with_retries


class OpenCapture:
    """A capture whose files can be downloaded until `close`.

    `pool` and `repositories` stay as they were first captured, even if the capture expires and is taken
    again.
    """

    def __init__(self, client: Client, scratch: Scratch, repository_id: int) -> None:
        self._client = client
        self._repository_id = repository_id
        self._latest = with_retries(lambda: client.capture_network(repository_id))
        self.pool, self.repositories = self._latest.pool, self._latest.repositories
        self._renewing = threading.Lock()
        self.files = RemoteFiles(scratch, self._download)

    def close(self) -> None:
        with suppress(MillpondError):
            self._client.release_capture(self._latest)

    def _download(self, file: File) -> Iterator[bytes]:
        chunks = self._client.read_captured_file(used := self._latest, file)
        try:
            yield next(chunks, b"")
        except NotFound:
            # The capture expired during other work. A new one has the same file, unless it was repacked.
            with self._renewing:
                if self._latest is used and not self._is_open():
                    self._latest = self._client.capture_network(self._repository_id)
            chunks = self._client.read_captured_file(self._latest, file)
        yield from chunks

    def _is_open(self) -> bool:
        refs = self._latest.repositories[0].refs
        try:
            list(self._client.read_captured_file(self._latest, refs, max(refs.size - 1, 0)))
        except NotFound:
            return False
        return True


@dataclass(frozen=True)
class StoredRepository:
    """A repository in a cluster, as `capture` saw it."""

    record: CapturedRepository
    capture: OpenCapture

    @property
    def pool(self) -> CapturedPool | None:
        return self.capture.pool

    @property
    def own(self) -> PackSet:
        return self.capture.files.pack_set(self.record.objects)

    @property
    def pooled(self) -> PackSet:
        return self.capture.files.pack_set(self.pool.objects) if self.pool else PackSet()

    def lfs_objects(self) -> set[Pointer]:
        """All that it can read, its pool's included."""
        files = [each.file for each in (*self.own.objects.lfs, *self.pooled.objects.lfs)]
        try:
            rows = (
                row for file in files for row in lfs_index.read(self.capture.files.path(file), file.digest)
            )
            return {Pointer(row.oid.hex(), row.size) for row in rows}
        except BadIndex as error:
            raise InvalidRequest(f"an LFS index of {self.record.path} cannot be read: {error}") from None

    def read(self, file: File) -> bytes:
        return b"".join(self.capture.files.read(file))


class ClusterInventory:
    """A cache of the repositories in a cluster. The capture of each one in it is open."""

    def __init__(self, client: Client, scratch: Scratch) -> None:
        self._client = client
        self._scratch = scratch
        self._captures: list[OpenCapture] = []
        self._by_id: dict[int, StoredRepository] = {}

    def of(self, repository_id: int) -> StoredRepository:
        if repository_id not in self._by_id:
            self._captures.append(capture := OpenCapture(self._client, self._scratch, repository_id))
            self._by_id |= {each.id: StoredRepository(each, capture) for each in capture.repositories}
        return self._by_id[repository_id]

    def close(self) -> None:
        """Release the captures. The next call of `of` takes a new one."""
        self._by_id.clear()
        while self._captures:
            self._captures.pop().close()
