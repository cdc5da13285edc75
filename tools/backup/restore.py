"""Restores repositories one by one. Each appears whole or not at all, and none is ever replaced."""

from collections.abc import Iterator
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
)
from millpond.cluster.state.export import RepositoryExport
from millpond.cluster.state.records import File
from millpond.tools.backup.directory import Directory
from millpond.tools.backup.format import Damaged, Failure, Listed, Manifest, Network
from millpond.tools.backup.progress import ProgressMeter
from millpond.tools.backup.retries import persist
from millpond.tools.backup.upload import Owners, offer, shipped


class Restored(msgspec.Struct):
    backup: int
    restored: list[str] = []
    already_restored: list[str] = []
    """By an earlier run. They may have been changed since."""
    skipped: list[str] = []
    failed: list[Failure] = []
    bytes_sent: int = 0


class _Unshareable(InvalidRequest):
    """It was refused on top of the cluster's pool, which may have come from an older backup."""


@dataclass(frozen=True)
class _Item:
    network: Network
    repository: models.CapturedRepository
    path: str


@dataclass(frozen=True)
class _Options:
    skip_existing: bool
    is_home: bool
    """The backup is of this very cluster, so its ids mean the same."""
    alone: bool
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
    """Everything, or the `repository` with that path or id in the backup, which may go `to` another path."""
    if to is not None and repository is None:
        raise InvalidRequest("another path can be given only for one repository")
    meter = meter or ProgressMeter()
    with Directory.for_reading(path) as directory:
        number = directory.choose(backup)
        manifest = directory.manifest(number)
        if backup is None:
            _require_one_lineage(directory, manifest.cluster_id)
        if repository is not None:
            chosen = [_find(manifest, repository, number)]
            manifest = msgspec.structs.replace(manifest, repositories=chosen, missed=[])
        is_home, alone = client.identity().cluster_id == manifest.cluster_id, repository is not None
        specs = _Options(skip_existing, is_home, alone, renames=to is not None)
        run = _Run(client, directory, manifest.cluster_id, Restored(number), specs, meter)
        meter.total = len(manifest.repositories)
        for file, members in manifest.by_network().items():
            run.restore_network(file, members, to)
        run.result.failed += [Failure.of(each.path, _absent(each, number)) for each in manifest.missed]
        return run.result


def _require_one_lineage(directory: Directory, cluster_id: str) -> None:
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


def _find(manifest: Manifest, name: str, number: int) -> Listed:
    wanted = name.lower().removesuffix(".git")
    for each in manifest.repositories:
        if wanted in (each.path.lower(), str(each.id)):
            return each
    for failure in manifest.missed:
        if wanted == failure.path.lower():
            raise _absent(failure, number)
    raise NotFound(f"backup {number} has no repository '{name}'")


def _renamed(item: _Item, original: models.Repository) -> str:
    return "" if original.path.lower() == item.path.lower() else f" as {original.path}"


def _absent(failure: Failure, number: int) -> NotFound:
    return NotFound(f"backup {number} missed it, so try an earlier one with --backup ({failure.message})")


class _Run:
    def __init__(
        self,
        client: Client,
        directory: Directory,
        cluster_id: str,
        result: Restored,
        specs: _Options,
        meter: ProgressMeter,
    ) -> None:
        self._client, self._directory, self._cluster_id = client, directory, cluster_id
        self.result, self._specs, self._meter = result, specs, meter
        self._owners = Owners()

    def restore_network(self, file: File, members: list[Listed], to: str | None) -> None:
        try:
            network = self._directory.network(file)
        except Damaged as error:
            self.result.failed += [Failure.of(each.path, error) for each in members]
            self._meter.done += len(members)
            return
        wanted = {each.id for each in members}
        for repository in network.repositories:
            if repository.id in wanted:
                self._restore(_Item(network, repository, repository.path if to is None else to))
                self._meter.done += 1

    def _restore(self, item: _Item) -> None:
        self._meter.step = item.path
        try:
            if original := self._original_of(item):
                if not self._specs.renames:
                    return self._leave_be(item, f"it exists{_renamed(item, original)}")
                if original.visibility == "private":
                    item = replace(
                        item, repository=msgspec.structs.replace(item.repository, visibility="private")
                    )
            try:
                persist(partial(self._bring_in, item, share=True))
            except _Unshareable:
                persist(partial(self._bring_in, item, share=False))
        except (Unauthenticated, Forbidden):
            raise
        except MillpondError as error:
            # With the router gone, every other repository would fail in turn.
            self._client.identity()
            if not isinstance(error, Conflict) or not self._exists(item.path):
                self.result.failed.append(Failure.of(item.path, error))
            else:
                self._leave_be(item, "it exists")
        return None

    def _original_of(self, item: _Item) -> models.Repository | None:
        """It may have been renamed or made private since, and a restore must undo neither."""
        if self._specs.is_home:
            with suppress(NotFound):
                return persist(partial(self._client.get_repository, item.repository.id))
        return None

    def _leave_be(self, item: _Item, why: str) -> None:
        if self._specs.skip_existing:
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

    def _bring_in(self, item: _Item, *, share: bool) -> None:
        repository, pool = item.repository, item.network.pool
        key = f"{self._cluster_id}:{repository.id}:{repository.generation}:{repository.refs.digest}"
        origin = f"{self._cluster_id}:{pool.id}" if pool else None
        own = offer(repository.objects.files)
        intake = self._client.begin_intake(
            models.BeginIntake(
                item.path,
                key,
                pool_origin=origin if share else None,
                beside=self._owners.of_any(own),
                files=own,
            )
        )
        if made := intake.repository:
            if self._specs.alone and made.generation != 1:
                raise Conflict(f"{made.path} has changed since it was restored")
            self.result.already_restored.append(made.path)
        else:
            made = self._install(item, intake, key, origin if intake.network is None else None)
            self.result.restored.append(made.path)
        self._owners.note(own, made.id)

    def _install(self, item: _Item, intake: models.Intake, key: str, origin: str | None) -> models.Repository:
        repository, pool = item.repository, item.network.pool
        pooled = pool.objects if pool and origin else None
        export = RepositoryExport(repository.head, repository.refs, repository.objects, pooled)
        try:
            with shipped(self._client, intake, export, self._read) as listing:
                spec = models.InstallRepository(
                    item.path,
                    listing,
                    key,
                    visibility=repository.visibility,
                    object_format=repository.object_format,
                    quota=repository.quota,
                    network=intake.network,
                    pool_origin=origin,
                    role=repository.role or "read-only",
                    pool_visibility=pool.visibility if pool else "public",
                    origin=repository.origin,
                    protected_refs=repository.protected_refs,
                    read_only=repository.read_only,
                )
                return self._client.install_repository(intake, spec)
        except InvalidRequest as error:
            if intake.network is not None:
                raise _Unshareable(str(error)) from None
            raise

    def _read(self, file: File) -> Iterator[bytes]:
        for chunk in self._directory.files.read(file):
            self.result.bytes_sent += len(chunk)
            self._meter.count(len(chunk))
            yield chunk
