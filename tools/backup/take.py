"""Takes a backup: captures one network after another, and downloads the files that the directory lacks."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import msgspec

from millpond.client import Client
from millpond.cluster.api.models import Capture
from millpond.cluster.errors import Conflict, Forbidden, MillpondError, NotFound, Unauthenticated
from millpond.cluster.state.records import File
from millpond.node.storage import disk
from millpond.tools.backup import retention
from millpond.tools.backup.directory import Directory
from millpond.tools.backup.files import WrongBytes
from millpond.tools.backup.format import Failure, Listed, Manifest, Network
from millpond.tools.backup.progress import ProgressMeter
from millpond.tools.backup.retries import StartOver, persist

_ROUNDS_FOR_CLASHES = 5


class Taken(msgspec.Struct, frozen=True):
    backup: int
    repositories: int
    bytes: int
    """Of all the files that it needs."""
    bytes_copied: int
    files_mended: int
    missed: list[Failure]
    removed: list[int]
    """The older backups that were dropped."""
    bytes_freed: int
    warnings: list[str]


def take_backup(
    client: Client,
    path: Path,
    *,
    keep: int | None = None,
    quick: bool = False,
    meter: ProgressMeter | None = None,
) -> Taken:
    """`quick` trusts a stored file that has the right size, without reading it."""
    cluster_id, started_at = client.identity().cluster_id, datetime.now(UTC)
    with Directory.for_writing(path) as directory:
        run = _Run(client, directory, quick, meter or ProgressMeter())
        run.cover_all()
        listed, missed = list(run.listed.values()), list(run.missed.values())
        number = directory.commit(Manifest(cluster_id, started_at, datetime.now(UTC), listed, missed))
        # What this one missed may be only in those that would go.
        tidied = retention.Tidied() if missed else retention.tidy(directory, cluster_id, keep)
    return Taken(
        backup=number,
        repositories=len(listed),
        bytes=sum(file.size for file in run.sound),
        bytes_copied=run.bytes_copied,
        files_mended=run.files_mended,
        missed=missed,
        removed=tidied.removed,
        bytes_freed=tidied.bytes_freed,
        warnings=tidied.warnings,
    )


class _Run:
    def __init__(self, client: Client, directory: Directory, quick: bool, meter: ProgressMeter) -> None:
        self._client, self._files, self._quick, self._meter = client, directory.files, quick, meter
        self.listed: dict[int, Listed] = {}
        """In the order in which they were last captured."""
        self.missed: dict[int, Failure] = {}
        self.sound: set[File] = set()
        self.bytes_copied = self.files_mended = 0

    def cover_all(self) -> None:
        """By id, so a repository is found whatever it is renamed to and whichever network it ends up in."""
        found = persist(
            lambda: [
                (r.id, r.path, tuple(r.storages)) for r in self._client.list_repositories(page_size=1000)
            ]
        )
        self._meter.total = len(found)
        down: dict[tuple[str, ...], Failure] = {}
        for repository_id, path, storages in found:
            if repository_id in self.listed:
                pass
            elif storages in down and self._is_down(storages):
                cause = f"its storages ({', '.join(storages)}) have no majority"
                self.missed[repository_id] = Failure(path, down[storages].code, cause)
            elif failure := self._cover(repository_id, path):
                down[storages] = failure
            self._meter.done += 1
        self._settle_clashes()

    def _is_down(self, storages: tuple[str, ...]) -> bool:
        """Asking is quicker than waiting for each of its repositories to time out."""
        sets = [each for each in self._client.status().storage_sets if set(each.storages) == set(storages)]
        return bool(sets) and all(each.state == "unavailable" for each in sets)

    def _settle_clashes(self) -> None:
        """Two repositories had one path at different times. The one captured earlier has given it up."""
        for _ in range(_ROUNDS_FOR_CLASHES):
            for each in self._superseded():
                del self.listed[each.id]
                self._cover(each.id, each.path)
        for each in self._superseded():
            del self.listed[each.id]
            self.missed[each.id] = Failure.of(each.path, Conflict("it kept being renamed"))

    def _superseded(self) -> list[Listed]:
        holders = defaultdict(list)
        for each in self.listed.values():
            holders[each.path.lower()].append(each)
        return [each for same in holders.values() for each in same[:-1]]

    def _cover(self, repository_id: int, path: str) -> Failure | None:
        self._meter.step = path
        try:
            persist(partial(self._copy_network, repository_id))
        except (Unauthenticated, Forbidden):
            raise
        except MillpondError as error:
            # With the router gone, every other repository would fail in turn.
            self._client.identity()
            self.missed[repository_id] = Failure.of(path, error)
        return self.missed.get(repository_id)

    def _copy_network(self, repository_id: int) -> None:
        try:
            capture = self._client.capture_network(repository_id)
        except NotFound as error:
            if self._is_listed(repository_id):
                raise StartOver(str(error)) from None
            return
        network = Network(capture.pool, capture.repositories)
        try:
            for file in network.files:
                self._ensure(file, partial(self._download, capture, file))
        except NotFound as error:
            raise StartOver(str(error)) from None
        except WrongBytes as error:
            owner = next(each for each in network.repositories if file in network.files_of(each))
            with suppress(NotFound):
                self._client.wait_for_job(self._client.verify_repository(owner.id))
            raise StartOver(str(error)) from None
        finally:
            with suppress(MillpondError):
                self._client.release_capture(capture)

        data = msgspec.json.encode(network)
        self._ensure(described := disk.identify(data), lambda offset: iter([data[offset:]]))
        for each in network.repositories:
            self.listed.pop(each.id, None)
            self.missed.pop(each.id, None)
            self.listed[each.id] = Listed(each.id, each.path, described)

    def _is_listed(self, repository_id: int) -> bool:
        """Only the catalog's word makes a repository deleted. Storages that lack it have missed it."""
        first = next(self._client.list_repositories(after=repository_id - 1, page_size=1), None)
        return first is not None and first.id == repository_id

    def _ensure(self, file: File, source: Callable[[int], Iterator[bytes]]) -> None:
        if file in self.sound:
            return
        size = self._files.size_of(file)
        if size == file.size and (self._quick or not self._files.fault_in(file, self._meter.count)):
            self._files.rely_on(file)
        else:
            self._files.receive(file, source)
            self.files_mended += size is not None
        self.sound.add(file)

    def _download(self, capture: Capture, file: File, offset: int) -> Iterator[bytes]:
        for chunk in self._client.read_captured_file(capture, file, offset):
            self.bytes_copied += len(chunk)
            self._meter.count(len(chunk))
            yield chunk
