"""Restores repositories, several at once. Each appears whole or not at all, and none is ever replaced."""

import threading
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import msgspec

from millpond.client import Client
from millpond.client.json_api import as_list
from millpond.cluster.api import models
from millpond.cluster.errors import (
    Conflict,
    Forbidden,
    InvalidRequest,
    MillpondError,
    NotFound,
    Unauthenticated,
    UpgradePending,
)
from millpond.cluster.state.export import RepositoryExport
from millpond.cluster.state.family_rules import infer_families
from millpond.cluster.state.records import File, LfsIndex, Pack
from millpond.cluster.version import FAMILY_LEVEL
from millpond.tools import parallel
from millpond.tools.backup import batches, selection
from millpond.tools.backup.access import restore_access
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.format import Damaged, Failure, Manifest, ManifestEntry
from millpond.tools.backup.items import Item, install_request
from millpond.tools.backup.lfs import RestoredIndexes
from millpond.tools.backup.stores.interface import StoreFailed
from millpond.tools.backup.stores.locations import Location
from millpond.tools.progress import ProgressMeter
from millpond.tools.retries import StartOver, with_retries
from millpond.tools.upload import (
    FileOwners,
    files_to_offer,
    offer_lfs_objects,
    releasing_on_failure,
    upload_export,
)

_AT_ONCE = 16
_BATCHES_AT_ONCE = 3


class Restored(msgspec.Struct):
    """The result of `restore_backup`. The lists have paths."""

    backup: int
    restored: list[str] = []
    already_restored: list[str] = []
    """Restored by an earlier run. They may have been changed since."""
    skipped: list[str] = []
    failed: list[Failure] = []
    bytes_sent: int = 0
    notes: list[str] = []
    access: models.AccessImported | None = None
    """What `with_access` has added."""


class _Unshareable(InvalidRequest):
    """The cluster refused the repository as a member of its pool, which may be from an older backup."""


@dataclass(frozen=True)
class _Options:
    skip_existing: bool
    same_cluster: bool
    """The backup is of the cluster being restored to, so an id names the same repository in both."""
    are_named: bool
    """The repositories were asked for by name."""
    to: str | None
    sends_batches: bool


def restore_backup(
    client: Client,
    path: Location,
    *,
    backup: int | None = None,
    repository: str | None = None,
    to: str | None = None,
    skip_existing: bool = False,
    meter: ProgressMeter | None = None,
    repositories: Sequence[str] = (),
    key: str | None = None,
    with_access: bool = False,
) -> Restored:
    """Restore every repository of a backup, by default of the newest.

    `repository` or `repositories` restores only those with these paths or ids in the backup, and `to` gives a
    single one another path. A path that is taken counts as a failure, unless `skip_existing` is set.
    `with_access` also brings back an encrypted backup's tokens, SSH keys, issuers and webhooks, or only the
    webhooks of the repositories that are named.
    """
    names = [*([] if repository is None else [repository]), *as_list("repositories", repositories)]
    if to is not None and len(names) != 1:
        raise InvalidRequest("another path can be given only for one repository")
    with BackupDirectory.for_reading(path, key) as directory:
        number = directory.choose(backup)
        manifest = directory.manifest(number)
        if backup is None:
            selection.require_one_cluster(directory, manifest.cluster_id)
        if names:
            chosen = selection.find_all(directory, manifest, number, names)
            manifest = msgspec.structs.replace(manifest, repositories=chosen, missed=[])
        access = _access_in(directory, manifest, number) if with_access else None
        identity = client.identity()
        options = _Options(
            skip_existing=skip_existing,
            same_cluster=identity.cluster_id == manifest.cluster_id,
            are_named=bool(names),
            to=to,
            sends_batches=identity.takes_batches,
        )
        result = Restored(number)
        restore = _Restore(client, directory, manifest.cluster_id, result, options, meter or ProgressMeter())
        restore.restore_all(manifest)
        result.failed += [
            Failure.of(each.path, selection.missed_error(each, number)) for each in manifest.missed
        ]
        if access:
            try:
                result.access = restore_access(client, access, restore.new_ids, only_webhooks=bool(names))
            except NotFound:
                raise UpgradePending(
                    "the router is too old to restore tokens and webhooks; upgrade it, and run this again"
                ) from None
            result.notes += result.access.notes
        return result


def _access_in(directory: BackupDirectory, manifest: Manifest, number: int) -> models.AccessExport:
    if manifest.access is None:
        why = "its router was too old" if directory.is_encrypted else "it is not encrypted"
        raise InvalidRequest(f"backup {number} has no tokens, keys, issuers or webhooks, as {why}")
    return directory.access(manifest.access)


def _rename_note(item: Item, original: models.Repository) -> str:
    return "" if original.path.lower() == item.path.lower() else f" as {original.path}"


class _Restore:
    """One restore in progress. Each repository that it has handled is in exactly one list of `result`."""

    def __init__(
        self,
        client: Client,
        directory: BackupDirectory,
        cluster_id: str,
        result: Restored,
        options: _Options,
        meter: ProgressMeter,
    ) -> None:
        self.result = result
        self.new_ids: dict[int, int] = {}
        """By id in the backup, the id in the cluster of the restored repository, or of the original."""
        self._client = client
        self._directory = directory
        self._cluster_id = cluster_id
        self._options = options
        self._meter = meter
        self._owners = FileOwners()
        self._inferred: dict[int, str] = {}
        self._counting = threading.Lock()
        self._installed: set[File] = set()
        """The LFS indexes whose objects this run has got to some storages."""

    def restore_all(self, manifest: Manifest) -> None:
        networks = manifest.by_network()
        self._meter.total = len(manifest.repositories)

        def restore_group(files: list[File]) -> None:
            for file in files:
                self._restore_network(file, networks[file])

        groups, small = self._plan(list(networks))
        done: set[File] = set()
        if self._options.sends_batches:
            alone = {group[0]: small[group[0]] for group in groups if len(group) == 1 and group[0] in small}
            parallel.for_each(
                batches.split(alone), lambda each: done.update(self._restore_batch(each)), _BATCHES_AT_ONCE
            )
        parallel.for_each((group for group in groups if group[0] not in done), restore_group, _AT_ONCE)
        order = {each.path: number for number, each in enumerate(manifest.repositories)}
        for paths in (self.result.restored, self.result.already_restored, self.result.skipped):
            paths.sort(key=lambda path: order.get(path, 0))
        self.result.failed.sort(key=lambda failure: order.get(failure.path, 0))

    def _plan(self, files: list[File]) -> tuple[list[list[File]], dict[File, int]]:
        """Groups of networks. Those of a group can share files, so each is placed beside an earlier one.

        Also returns the sizes of the networks that are small enough for a batch.
        """
        small: dict[File, int] = {}
        ties: dict[File, list[Hashable]] = {file: [] for file in files}
        # Of the repositories that were backed up before their sets recorded families.
        packs: dict[int, Sequence[Pack]] = {}
        homes: dict[int, File] = {}

        def look_at(file: File) -> None:
            with suppress(Damaged):
                network = self._directory.network(file)
                if (size := batches.size_if_small(network)) is not None:
                    small[file] = size
                for each in network.repositories:
                    ties[file] += FileOwners.worth_sharing(each.objects.files)
                    ties[file] += [("family", each.family)] if each.family else []
                    if each.format_level < FAMILY_LEVEL:
                        packs[each.id], homes[each.id] = each.objects.packs, file

        parallel.for_each(files, look_at, self._directory.store.transfers)
        self._inferred = infer_families(dict(sorted(packs.items())))
        for repository_id, family in self._inferred.items():
            ties[homes[repository_id]].append(("family", family))
        return selection.related(ties), small

    def _restore_batch(self, files: list[File]) -> list[File]:
        """Return the networks that it has restored. The others get their own intakes, and so their errors."""
        items: dict[File, Item] = {}
        contents: dict[File, bytes] = {}

        def load(file: File) -> None:
            with suppress(Damaged):
                network = self._directory.network(file)
                (repository,) = network.repositories
                item = Item(network, repository, repository.path, RestoredIndexes(self._directory.files, ()))
                if not self._original_of(item):
                    contents.update(
                        {each: b"".join(self._directory.files.read(each)) for each in network.files}
                    )
                    items[file] = item

        try:
            parallel.for_each(files, load, self._directory.store.transfers)
            if not (loaded := [file for file in files if file in items]):
                return []
            self._meter.step = items[loaded[0]].path
            request = batches.request_for([items[file] for file in loaded], contents, self._cluster_id)
            results = self._client.install_batch(request).repositories
        except (Unauthenticated, Forbidden, StoreFailed):
            raise
        except MillpondError:
            self._client.identity()
            return []
        self._count_sent(sum(map(len, contents.values())))
        restored = {file: made for file, made in zip(loaded, results, strict=True) if made}
        for file, made in restored.items():
            self._report_restored(items[file], made)
            self.new_ids[items[file].repository.id] = made.id
        self._count_done(len(restored))
        return list(restored)

    def _restore_network(self, file: File, members: list[ManifestEntry]) -> None:
        to = self._options.to
        try:
            network = self._directory.network(file)
        except Damaged as error:
            self.result.failed.extend([Failure.of(each.path, error) for each in members])
            self._count_done(len(members))
            return
        wanted = {each.id for each in members}
        indexes = RestoredIndexes(self._directory.files, network.lost_lfs)
        for repository in network.repositories:
            if repository.id in wanted:
                family = self._inferred.get(repository.id, repository.family)
                repository = msgspec.structs.replace(repository, family=family)
                if to is not None and repository.sync_interval:
                    # Its next sync could undo what it is being restored for.
                    repository = msgspec.structs.replace(repository, sync_interval=None)
                    self.result.notes.append(
                        f"{to} is a mirror whose syncs are stopped; `repo update --sync-interval` starts them"
                    )
                self._restore(Item(network, repository, repository.path if to is None else to, indexes))
                self._count_done(1)

    def _count_done(self, repositories: int) -> None:
        with self._counting:
            self._meter.done += repositories

    def _restore(self, item: Item) -> None:
        self._meter.step = item.path
        try:
            if original := self._original_of(item):
                if self._options.to is None:
                    self.new_ids[item.repository.id] = original.id
                    return self._report_existing(item, f"it exists{_rename_note(item, original)}")
                if original.visibility == "private":
                    item = replace(
                        item, repository=msgspec.structs.replace(item.repository, visibility="private")
                    )
            try:
                with_retries(partial(self._upload, item, share=True))
            except _Unshareable:
                with_retries(partial(self._upload, item, share=False))
        except (Unauthenticated, Forbidden, StoreFailed):
            raise
        except MillpondError as error:
            # With the router gone, every other repository would fail in turn.
            self._client.identity()
            if not isinstance(error, Conflict) or not self._exists(item.path):
                self.result.failed.append(Failure.of(item.path, error))
            else:
                self._report_existing(item, "it exists")
        return None

    def _original_of(self, item: Item) -> models.Repository | None:
        """The repository that was backed up, if the cluster still has it.

        It may have been renamed or made private since, and a restore must undo neither.
        """
        if self._options.same_cluster:
            with suppress(NotFound):
                return with_retries(partial(self._client.get_repository, item.repository.id))
        return None

    def _report_restored(self, item: Item, made: models.Repository) -> None:
        self.result.restored.append(made.path)
        if item.indexes.lack_objects(item.network.lfs_indexes_of(item.repository)):
            self.result.notes.append(f"{made.path} lacks LFS objects that had been lost before the backup")
        if made.sync_interval:
            self.result.notes.append(f"{made.path} is a mirror, so it will follow its origin again")

    def _report_existing(self, item: Item, why: str) -> None:
        if self._options.skip_existing:
            self.result.skipped.append(item.path)
        else:
            advice = "restore it under another path with --as, or delete it first"
            self.result.failed.append(
                Failure.of(item.path, Conflict(f"{why}, and was left as it is; {advice}"))
            )

    def _exists(self, path: str) -> bool:
        with suppress(MillpondError):
            return bool(self._client.get_repository(path))
        return False

    def _upload(self, item: Item, *, share: bool) -> None:
        repository, pool = item.repository, item.network.pool
        key = item.key(self._cluster_id)
        pool_origin = f"{self._cluster_id}:{pool.id}" if pool else None
        own = files_to_offer(repository.objects.files)
        intake = self._client.begin_intake(
            models.BeginIntake(
                item.path,
                key,
                pool_origin=pool_origin if share else None,
                beside=self._owners.of_any(own, repository.family),
                files=files_to_offer([*repository.objects.files, *item.network.lfs_indexes_of(repository)]),
            ),
        )
        if made := intake.repository:
            if self._options.are_named and made.generation != 1:
                raise Conflict(f"{made.path} has changed since it was restored")
            self.result.already_restored.append(made.path)
        else:
            made = self._install(item, intake, key, pool_origin if intake.network is None else None)
            self._report_restored(item, made)
        self.new_ids[repository.id] = made.id
        self._owners.note(own, made.id, repository.family)

    def _install(
        self, item: Item, intake: models.Intake, key: str, pool_origin: str | None
    ) -> models.Repository:
        repository, pool = item.repository, item.network.pool
        try:
            with releasing_on_failure(self._client, intake):
                own, shared = (
                    item.indexes.of(each.objects.lfs if each else ()) for each in (repository, pool)
                )
                self._send_lfs_objects(item, intake, (*own, *shared))
            objects = msgspec.structs.replace(repository.objects, lfs=own)
            pooled = msgspec.structs.replace(pool.objects, lfs=shared) if pool and pool_origin else None
            export = RepositoryExport(
                repository.head, repository.refs, objects, pooled, () if pooled else shared
            )
            with upload_export(self._client, intake, export, partial(self._read, item)) as export_file:
                request = install_request(item, intake, export_file, key, pool_origin)
                made = self._client.install_repository(intake, request)
        except InvalidRequest as error:
            if intake.network is not None:
                raise _Unshareable(str(error)) from None
            raise
        except StartOver:
            self._installed.clear()
            raise
        self._installed.update(each.file for each in (*own, *shared))
        return made

    def _send_lfs_objects(self, item: Item, intake: models.Intake, indexes: Sequence[LfsIndex]) -> None:
        """The objects of a pool are offered once, and not again for each of its members."""
        present = set(intake.present)
        if new := [
            each for each in indexes if not (each.file in self._installed and each.file.digest in present)
        ]:
            offered = offer_lfs_objects(self._client, intake, item.indexes.objects_in(new))
            parallel.for_each(
                (file for file, is_present in offered if not is_present),
                lambda file: self._client.send_file(intake, file, self._read(item, file)),
            )

    def _read(self, item: Item, file: File) -> Iterator[bytes]:
        rewritten = item.indexes.rewritten.get(file)
        for chunk in [rewritten] if rewritten else self._directory.files.read(file):
            self._count_sent(len(chunk))
            yield chunk

    def _count_sent(self, size: int) -> None:
        with self._counting:
            self.result.bytes_sent += size
        self._meter.count(size)
