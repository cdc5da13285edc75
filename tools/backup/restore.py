"""Restores repositories one by one. Each appears whole or not at all, and none is ever replaced."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import msgspec

from millpond.client import Client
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
from millpond.cluster.version import FAMILY_LEVEL, MIRROR_LEVEL
from millpond.tools import parallel
from millpond.tools.backup.directory import BackupDirectory
from millpond.tools.backup.format import Damaged, Failure, Manifest, ManifestEntry, Network
from millpond.tools.backup.lfs import RestoredIndexes
from millpond.tools.progress import ProgressMeter
from millpond.tools.retries import StartOver, with_retries
from millpond.tools.upload import (
    FileOwners,
    files_to_offer,
    offer_lfs_objects,
    releasing_on_failure,
    upload_export,
    with_family_and_blocks,
    with_lfs_setting,
    with_rules,
)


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


class _Unshareable(InvalidRequest):
    """The cluster refused the repository as a member of its pool, which may be from an older backup."""


@dataclass(frozen=True)
class _Item:
    network: Network
    repository: models.CapturedRepository
    path: str
    indexes: RestoredIndexes


@dataclass(frozen=True)
class _Options:
    skip_existing: bool
    same_cluster: bool
    """The backup is of the cluster being restored to, so an id names the same repository in both."""
    single_repository: bool
    renames: bool


def restore_backup(
    client: Client,
    path: Path,
    *,
    backup: int | None = None,
    repository: str | None = None,
    to: str | None = None,
    skip_existing: bool = False,
    meter: ProgressMeter | None = None,
) -> Restored:
    """Restore every repository of a backup, by default of the newest.

    `repository` restores only the one with that path or id in the backup, and `to` gives it another path. A
    path that is taken counts as a failure, unless `skip_existing` is set.
    """
    if to is not None and repository is None:
        raise InvalidRequest("another path can be given only for one repository")
    meter = meter or ProgressMeter()
    with BackupDirectory.for_reading(path) as directory:
        number = directory.choose(backup)
        manifest = directory.manifest(number)
        if backup is None:
            _require_one_cluster(directory, manifest.cluster_id)
        if repository is not None:
            chosen = [_find(manifest, repository, number)]
            manifest = msgspec.structs.replace(manifest, repositories=chosen, missed=[])
        options = _Options(
            skip_existing=skip_existing,
            same_cluster=client.identity().cluster_id == manifest.cluster_id,
            single_repository=repository is not None,
            renames=to is not None,
        )
        restore = _Restore(client, directory, manifest.cluster_id, Restored(number), options, meter)
        meter.total = len(manifest.repositories)
        restore.infer_families(manifest)
        for file, members in manifest.by_network().items():
            restore.restore_network(file, members, to)
        restore.result.failed += [
            Failure.of(each.path, _missed_error(each, number)) for each in manifest.missed
        ]
        return restore.result


def _require_one_cluster(directory: BackupDirectory, cluster_id: str) -> None:
    """After a disaster, the newest backup may be of the empty cluster that replaced the lost one."""
    newest: dict[str, str] = {}
    for number in directory.numbers():
        with suppress(Damaged):
            manifest = directory.manifest(number)
            newest[manifest.cluster_id] = f"{number} (repositories: {len(manifest.repositories)})"
    if newest.keys() - {cluster_id}:
        raise InvalidRequest(
            f"{directory.path} has backups of {len(newest)} clusters, so choose one with --backup. "
            f"The newest of each are {', '.join(newest.values())}"
        )


def _find(manifest: Manifest, name: str, number: int) -> ManifestEntry:
    wanted = name.lower().removesuffix(".git")
    for each in manifest.repositories:
        if wanted in (each.path.lower(), str(each.id)):
            return each
    for failure in manifest.missed:
        if wanted == failure.path.lower():
            raise _missed_error(failure, number)
    raise NotFound(f"backup {number} has no repository '{name}'")


def _rename_note(item: _Item, original: models.Repository) -> str:
    return "" if original.path.lower() == item.path.lower() else f" as {original.path}"


def _missed_error(failure: Failure, number: int) -> NotFound:
    return NotFound(f"backup {number} missed it, so try an earlier one with --backup ({failure.message})")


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

    def infer_families(self, manifest: Manifest) -> None:
        """For the repositories that were backed up before their sets recorded families."""
        packs: dict[int, Sequence[Pack]] = {}
        for file in manifest.by_network():
            with suppress(Damaged):
                repositories = self._directory.network(file).repositories
                packs |= {
                    each.id: each.objects.packs for each in repositories if each.format_level < FAMILY_LEVEL
                }
        self._inferred = infer_families(packs)

    def restore_network(self, file: File, members: list[ManifestEntry], to: str | None) -> None:
        try:
            network = self._directory.network(file)
        except Damaged as error:
            self.result.failed += [Failure.of(each.path, error) for each in members]
            self._meter.done += len(members)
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
                self._restore(_Item(network, repository, repository.path if to is None else to, indexes))
                self._meter.done += 1

    def _restore(self, item: _Item) -> None:
        self._meter.step = item.path
        try:
            if original := self._original_of(item):
                if not self._options.renames:
                    return self._report_existing(item, f"it exists{_rename_note(item, original)}")
                if original.visibility == "private":
                    item = replace(
                        item, repository=msgspec.structs.replace(item.repository, visibility="private")
                    )
            try:
                with_retries(partial(self._upload, item, share=True))
            except _Unshareable:
                with_retries(partial(self._upload, item, share=False))
        except (Unauthenticated, Forbidden):
            raise
        except MillpondError as error:
            # With the router gone, every other repository would fail in turn.
            self._client.identity()
            if not isinstance(error, Conflict) or not self._exists(item.path):
                self.result.failed.append(Failure.of(item.path, error))
            else:
                self._report_existing(item, "it exists")
        return None

    def _original_of(self, item: _Item) -> models.Repository | None:
        """The repository that was backed up, if the cluster still has it.

        It may have been renamed or made private since, and a restore must undo neither.
        """
        if self._options.same_cluster:
            with suppress(NotFound):
                return with_retries(partial(self._client.get_repository, item.repository.id))
        return None

    def _report_existing(self, item: _Item, why: str) -> None:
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

    def _upload(self, item: _Item, *, share: bool) -> None:
        repository, pool = item.repository, item.network.pool
        key = f"{self._cluster_id}:{repository.id}:{repository.generation}:{repository.refs.digest}"
        pool_origin = f"{self._cluster_id}:{pool.id}" if pool else None
        own = files_to_offer(repository.objects.files)
        intake = self._client.begin_intake(
            models.BeginIntake(
                item.path,
                key,
                pool_origin=pool_origin if share else None,
                beside=self._owners.of_any(own, repository.family),
                files=files_to_offer([*repository.objects.files, *item.network.lfs_indexes_of(repository)]),
            )
        )
        if made := intake.repository:
            if self._options.single_repository and made.generation != 1:
                raise Conflict(f"{made.path} has changed since it was restored")
            self.result.already_restored.append(made.path)
        else:
            made = self._install(item, intake, key, pool_origin if intake.network is None else None)
            self.result.restored.append(made.path)
            if item.indexes.lack_objects(item.network.lfs_indexes_of(repository)):
                self.result.notes.append(
                    f"{made.path} lacks LFS objects that had been lost before the backup"
                )
            if made.sync_interval:
                self.result.notes.append(f"{made.path} is a mirror, so it will follow its origin again")
        self._owners.note(own, made.id, repository.family)

    def _install(
        self, item: _Item, intake: models.Intake, key: str, pool_origin: str | None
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
                made = self._client.install_repository(
                    intake, _with_later_fields(request, intake, repository)
                )
        except InvalidRequest as error:
            if intake.network is not None:
                raise _Unshareable(str(error)) from None
            raise
        except StartOver:
            self._installed.clear()
            raise
        self._installed.update(each.file for each in (*own, *shared))
        return made

    def _send_lfs_objects(self, item: _Item, intake: models.Intake, indexes: Sequence[LfsIndex]) -> None:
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

    def _read(self, item: _Item, file: File) -> Iterator[bytes]:
        rewritten = item.indexes.rewritten.get(file)
        for chunk in [rewritten] if rewritten else self._directory.files.read(file):
            with self._counting:
                self.result.bytes_sent += len(chunk)
            self._meter.count(len(chunk))
            yield chunk
