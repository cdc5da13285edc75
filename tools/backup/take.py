"""Takes a backup: captures one network after another, and downloads the files that the directory lacks."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import msgspec

from millpond.client import Client
from millpond.cluster.api.models import Capture
from millpond.cluster.errors import Conflict, Forbidden, MillpondError, NotFound, Unauthenticated
from millpond.cluster.state.records import File
from millpond.node.storage import disk
from millpond.tools import parallel
from millpond.tools.backup import retention
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.format import Failure, Manifest, ManifestEntry, Network
from millpond.tools.backup.stores.interface import StoreFailed, WrongBytes
from millpond.tools.backup.stores.locations import Location
from millpond.tools.formatting import counted
from millpond.tools.progress import ProgressMeter
from millpond.tools.retries import StartOver, with_retries

_ROUNDS_FOR_CLASHES = 5
_LOST_NAMED = 3


class Taken(msgspec.Struct, frozen=True):
    """The result of `take_backup`. The backup is complete if `missed` is empty."""

    backup: int
    repositories: int
    bytes: int
    """The size of all the files that the backup needs."""
    bytes_copied: int
    files_mended: int
    missed: list[Failure]
    removed: list[int]
    """The older backups that were dropped."""
    bytes_freed: int
    warnings: list[str]


def take_backup(
    client: Client,
    path: Location,
    *,
    keep: int | None = None,
    quick: bool = False,
    meter: ProgressMeter | None = None,
    key: str | None = None,
) -> Taken:
    """Back up every repository into a folder or `s3://bucket/prefix`, and keep the newest `keep` backups.

    `quick` trusts a stored file that has the right size, without reading it. With a `key`, the backup is
    encrypted, and also has the tokens, SSH keys, issuers and webhooks.
    """
    cluster_id, started_at = client.identity().cluster_id, datetime.now(UTC)
    with BackupDirectory.for_writing(path, key) as directory:
        backup = _Backup(client, directory, quick, meter or ProgressMeter())
        backup.copy_all()
        entries, missed = list(backup.entries.values()), list(backup.missed.values())
        access = backup.copy_access() if directory.is_encrypted else None
        number = directory.commit(
            Manifest(cluster_id, started_at, datetime.now(UTC), entries, missed, access)
        )
        if not missed:
            backup.report()
        # A repository that this backup missed may be only in the backups that would be deleted.
        pruned = (
            retention.RetentionResult() if missed else retention.apply_retention(directory, cluster_id, keep)
        )
    return Taken(
        backup=number,
        repositories=len(entries),
        bytes=sum(file.size for file in backup.stored),
        bytes_copied=backup.bytes_copied,
        files_mended=backup.files_mended,
        missed=missed,
        removed=pruned.removed,
        bytes_freed=pruned.bytes_freed,
        warnings=[*backup.warnings.values(), *backup.notes, *pruned.warnings],
    )


def _warning_on(path: str, lost: set[File]) -> str:
    ids = sorted(file.digest for file in lost)
    named = ", ".join(ids[:_LOST_NAMED]) + (" and more" if len(ids) > _LOST_NAMED else "")
    objects = counted(len(ids), "LFS object", "LFS objects")
    return f"{path} is saved without {objects} that no storage has: {named}"


class _Place(NamedTuple):
    """Where a repository is stored. An older router names only the storages."""

    set_id: int | None
    storages: tuple[str, ...]


class _Backup:
    """One backup in progress. Every file of a repository in `entries` is in the store, and in `stored`."""

    def __init__(self, client: Client, directory: BackupDirectory, quick: bool, meter: ProgressMeter) -> None:
        self._client = client
        self._files = directory.files
        self._transfers = directory.store.transfers
        self._quick = quick
        self._meter = meter
        self.entries: dict[int, ManifestEntry] = {}
        """In the order in which they were last captured."""
        self.missed: dict[int, Failure] = {}
        self.stored: set[File] = set()
        self.warnings: dict[int, str] = {}
        self.notes: list[str] = []
        self.bytes_copied = self.files_mended = 0
        self._counting = threading.Lock()
        self._lost_under: dict[File, list[File]] = {}
        """For each LFS index whose objects have been stored, those that could not be."""

    def copy_all(self) -> None:
        """Go by id, so that a repository is found even if it is renamed or changes networks meanwhile."""
        found = with_retries(
            lambda: [
                (r.id, r.path, _Place(r.storage_set, tuple(r.storages)))
                for r in self._client.list_repositories(page_size=1000)
            ]
        )
        self._meter.total = len(found)
        down: dict[_Place, Failure] = {}
        for repository_id, path, place in found:
            if repository_id in self.entries:
                pass  # It was captured with its network.
            elif place in down and self._is_down(place):
                cause = f"its storages ({', '.join(place.storages)}) have no majority"
                self.missed[repository_id] = Failure(path, down[place].code, cause)
            elif failure := self._copy(repository_id, path):
                down[place] = failure
            self._meter.done += 1
        self._resolve_path_clashes()

    def copy_access(self) -> File | None:
        try:
            export = with_retries(self._client.export_access)
        except NotFound:
            self.notes.append("tokens, keys, issuers and webhooks are not saved, as the router is too old")
            return None
        self.notes += export.notes
        return self._store_json(export)

    def report(self) -> None:
        """The backup is complete whether or not the cluster hears of it. An older router lacks the route."""
        try:
            with suppress(NotFound):
                with_retries(self._client.report_backup)
        except MillpondError as error:
            self.notes.append(f"the cluster's metric will not show this backup: {error}")

    def _is_down(self, place: _Place) -> bool:
        """Asking for the status is quicker than waiting for each repository there to time out."""
        sets = [
            each
            for each in self._client.status().storage_sets
            if place.set_id in (None, each.id) and set(each.storages) == set(place.storages)
        ]
        return bool(sets) and all(each.state == "unavailable" for each in sets)

    def _resolve_path_clashes(self) -> None:
        """If two repositories were captured under one path, capture the earlier again, for its new path."""
        for _ in range(_ROUNDS_FOR_CLASHES):
            for each in self._superseded():
                del self.entries[each.id]
                self._copy(each.id, each.path)
        for each in self._superseded():
            del self.entries[each.id]
            self.missed[each.id] = Failure.of(each.path, Conflict("it kept being renamed"))

    def _superseded(self) -> list[ManifestEntry]:
        by_path = defaultdict(list)
        for each in self.entries.values():
            by_path[each.path.lower()].append(each)
        return [each for same in by_path.values() for each in same[:-1]]

    def _copy(self, repository_id: int, path: str) -> Failure | None:
        self._meter.step = path
        try:
            with_retries(partial(self._copy_network, repository_id))
        except (Unauthenticated, Forbidden, StoreFailed):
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
            if self._is_in_catalog(repository_id):
                raise StartOver(str(error)) from None
            return
        network = Network(capture.pool, capture.repositories)
        try:
            for owner in network.repositories:
                parallel.for_each(
                    [file for file in dict.fromkeys(network.files_of(owner)) if file not in self.stored],
                    lambda file: self._store(file, partial(self._download, capture, file)),
                    self._transfers,
                )
            lost = {}
            for owner in network.repositories:
                indexes = network.lfs_indexes_of(owner)
                lost[owner.id] = {
                    file for index in indexes for file in self._store_lfs_objects(capture, index)
                }
        except NotFound as error:
            raise StartOver(str(error)) from None
        except WrongBytes as error:
            with suppress(NotFound):
                self._client.wait_for_job(self._client.verify_repository(owner.id))
            raise StartOver(str(error)) from None
        finally:
            with suppress(MillpondError):
                self._client.release_capture(capture)

        all_lost = sorted({file for each in lost.values() for file in each}, key=lambda file: file.digest)
        network_file = self._store_json(msgspec.structs.replace(network, lost_lfs=all_lost))
        for each in network.repositories:
            self.entries.pop(each.id, None)
            self.missed.pop(each.id, None)
            self.entries[each.id] = ManifestEntry(each.id, each.path, network_file)
            self.warnings.pop(each.id, None)
            if lost[each.id]:
                self.warnings[each.id] = _warning_on(each.path, lost[each.id])

    def _store_lfs_objects(self, capture: Capture, index: File) -> list[File]:
        """Return those that the cluster has lost. They must not keep the rest out of every backup."""
        lost: list[File] = []

        def store(file: File) -> None:
            try:
                self._store(file, partial(self._download, capture, file))
            except NotFound:
                # This raises if it is the capture that has gone.
                list(self._client.read_captured_file(capture, index, index.size - 1))
                lost.append(file)

        if index not in self._lost_under:
            parallel.for_each((row.file for row in self._files.lfs_rows(index)), store)
            self._lost_under[index] = lost
        return self._lost_under[index]

    def _is_in_catalog(self, repository_id: int) -> bool:
        """A repository is deleted only if the catalog says so. Storages may lack one that still exists."""
        first = next(self._client.list_repositories(after=repository_id - 1, page_size=1), None)
        return first is not None and first.id == repository_id

    def _store_json(self, value: msgspec.Struct) -> File:
        data = msgspec.json.encode(value)
        self._store(file := disk.identify(data), lambda offset: iter([data[offset:]]))
        return file

    def _store(self, file: File, source: Callable[[int], Iterator[bytes]]) -> None:
        if file in self.stored:
            return
        has_right_size = self._files.has_right_size(file)
        if has_right_size and (self._quick or not self._files.fault_in(file, self._meter.count)):
            self._files.rely_on(file)
        else:
            self._files.receive(file, source)
            with self._counting:
                self.files_mended += has_right_size is not None
        self.stored.add(file)

    def _download(self, capture: Capture, file: File, offset: int) -> Iterator[bytes]:
        for chunk in self._client.read_captured_file(capture, file, offset):
            with self._counting:
                self.bytes_copied += len(chunk)
            self._meter.count(len(chunk))
            yield chunk
