"""Imports one bundle, bare repository or working copy."""

import secrets
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import msgspec

from millpond.client import Client, result_of
from millpond.cluster.api import models, paths
from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.git.refnames import BRANCHES, branch_ref
from millpond.cluster.state.records import Visibility
from millpond.node.git.command import GitFailed
from millpond.tools.backup.progress import ProgressMeter
from millpond.tools.backup.retries import persist
from millpond.tools.importing import bundles, packing
from millpond.tools.importing.alternates import Alternates
from millpond.tools.importing.git import Scratch, View
from millpond.tools.importing.importer import reading
from millpond.tools.importing.object_dirs import Broken, ObjectDirectory
from millpond.tools.importing.pack_sets import Haves
from millpond.tools.importing.refs import Refs, storable
from millpond.tools.importing.repositories import Folders, LocalRepository
from millpond.tools.importing.upload import RepositoryUpload


@dataclass(frozen=True)
class Started:
    job: models.Job
    """Its result is an Imported."""
    left_out: list[models.LeftOut]
    """The refs that were not sent, of which the job knows nothing."""

    def completed(self, job: models.Job) -> models.Job:
        """The finished job, with those refs in its result."""
        result = msgspec.structs.replace(result_of(job, models.Imported), left_out=self.left_out)
        return msgspec.structs.replace(job, result=msgspec.to_builtins(result))


def import_local(
    client: Client,
    source: Path,
    path: str,
    *,
    visibility: Visibility = "private",
    default_branch: str | None = None,
    meter: ProgressMeter | None = None,
) -> Started:
    """Sends what the refs reach, and starts the job that checks and stores it."""
    path, meter = paths.parse(path), meter or ProgressMeter()
    with reading():
        if not source.exists():
            raise NotFound(f"{source} does not exist")
    client.identity()
    with suppress(NotFound):
        raise Conflict(f"{client.get_repository(path).path} already exists")
    with Scratch.begin() as scratch:
        meter.step = f"packing {source}"
        try:
            with reading():
                view, refs = _read(scratch, source.resolve())
                if default_branch is not None:
                    refs = _with_default(refs, default_branch)
                delivery = RepositoryUpload(
                    refs, packing.reachable(view, refs.tips.values(), Haves(view.object_format))
                )
        except (Broken, GitFailed) as error:
            raise Broken(f"{source} cannot be imported: {error}") from None

        # With it, a repeat after a lost answer is not taken for a clash.
        key = secrets.token_hex(16)

        def send() -> models.Job:
            meter.bytes, meter.bytes_total = 0, sum(file.size for file in delivery.own.objects.files)
            intake = client.begin_intake(models.BeginIntake(path, key, catch_up=True))
            with delivery.ship(client, intake, meter) as listing:
                spec = models.InstallRepository(path, listing, key, visibility, view.object_format)
                return client.start_installing_repository(intake, spec)

        meter.step = f"sending {path}"
        return Started(persist(send), refs.left_out)


def _read(scratch: Scratch, source: Path) -> tuple[View, Refs]:
    if bundles.is_bundle(source):
        bundle = bundles.unbundle(scratch, source)
        return bundle.view, storable(bundle.view, bundle.written_refs)
    repository = LocalRepository.read(scratch.view(), Folders.of(source))
    repository.require_complete()
    written, objects, alternates = repository.written_refs(scratch), repository.folders.objects, Alternates()
    stores = [
        ObjectDirectory.read(scratch, each, repository.object_format)
        for each in alternates.seen_from(objects)
    ]
    view = scratch.view(repository.object_format, (store.folder for store in stores))
    return view, storable(view, written, alternates.lost_by(objects))


def _with_default(refs: Refs, branch: str) -> Refs:
    head = branch_ref(branch)
    if head not in refs.tips and any(name.startswith(BRANCHES) for name in refs.tips):
        raise InvalidRequest(f"the source has no branch '{branch}' to be the default one")
    return replace(refs, head=head)
