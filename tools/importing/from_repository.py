"""Imports one bundle, bare repository or working copy."""

import secrets
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import msgspec

from millpond.client import Client, result_of
from millpond.cluster.api import models, paths
from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.git.refnames import BRANCHES, branch_ref
from millpond.cluster.state.records import ObjectFormat, Visibility
from millpond.cluster.version import MIRROR_LEVEL
from millpond.node.git.command import GitFailed
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.importing import bundles, faults, lfs_search, packing
from millpond.tools.importing.alternates import Alternates
from millpond.tools.importing.git import Scratch, View
from millpond.tools.importing.importer import reading_source
from millpond.tools.importing.lfs_folders import LfsFolder, LocalObjects
from millpond.tools.importing.lfs_upload import LfsUpload
from millpond.tools.importing.object_dirs import Broken, ObjectDirectory
from millpond.tools.importing.omissions import grafts
from millpond.tools.importing.omissions.local import notes_on_bundle, notes_on_repository
from millpond.tools.importing.pack_sets import Haves, PackSet
from millpond.tools.importing.refs import Refs, storable_refs
from millpond.tools.importing.repositories import GitDirs, LocalRepository
from millpond.tools.importing.upload import RepositoryUpload, require_accepts_faults
from millpond.tools.progress import ProgressMeter
from millpond.tools.retries import with_retries


@dataclass(frozen=True)
class Started:
    """The result of `import_local`: the upload is done, and the cluster's job may still be running."""

    job: models.Job
    """Its result is an Imported."""
    left_out: list[models.LeftOut]
    """The refs that were not sent, of which the job knows nothing."""
    notes: list[str] = field(default_factory=list)
    """What else the source has that was not sent."""
    faults: list[models.Fault] = field(default_factory=list)
    """What `accept_faults` let in."""
    missing_lfs_objects: list[str] = field(default_factory=list)
    """The ids of all those that the source could not give."""

    def completed(self, job: models.Job) -> models.Job:
        """The finished job, with these findings added to its result."""
        result = result_of(job, models.Imported)
        result = msgspec.structs.replace(
            result,
            left_out=self.left_out,
            notes=list(dict.fromkeys([*self.notes, *result.notes])),
            faults=faults.for_result([*self.faults, *result.faults]),
        )
        return msgspec.structs.replace(job, result=msgspec.to_builtins(result))


def import_local(
    client: Client,
    source: Path,
    path: str,
    *,
    visibility: Visibility = "private",
    default_branch: str | None = None,
    accept_faults: bool = False,
    meter: ProgressMeter | None = None,
    lfs_dir: Path | None = None,
) -> Started:
    """Upload what the refs of `source` reach, and start the job that checks it and stores it at `path`.

    `lfs_dir` is a further folder to take LFS objects from.
    """
    path, meter = paths.parse(path), meter or ProgressMeter()
    with reading_source():
        if not source.exists():
            raise NotFound(f"{source} does not exist")
        lfs_folders = LfsFolder.given(lfs_dir)
    client.identity()
    with suppress(NotFound):
        raise Conflict(f"{client.get_repository(path).path} already exists")
    with Scratch.begin() as scratch:
        meter.step = f"packing {source}"
        try:
            with reading_source():
                read = _read_bundle if bundles.is_bundle(source) else _read_repository
                packed = read(scratch, source.resolve(), default_branch, accept_faults, lfs_folders)
        except faults.NotAccepted as refusal:
            raise Broken(f"{source} cannot be imported: {refusal.with_advice()}") from None
        except (Broken, GitFailed) as error:
            raise Broken(f"{source} cannot be imported: {error}") from None

        upload = RepositoryUpload(packed.refs, packed.pack_set, packed.lfs)
        # With a key, a retry after a lost response is not mistaken for a clash of paths.
        key = secrets.token_hex(16)

        def send() -> models.Job:
            meter.bytes, meter.bytes_total = (
                0,
                sum(file.size for file in (*upload.own.objects.files, *upload.lfs.files)),
            )
            intake = client.begin_intake(models.BeginIntake(path, key, catch_up=True))
            if accept_faults:
                require_accepts_faults(client, intake)
            with upload.send(client, intake, meter) as export_file:
                request = models.InstallRepository(
                    path, export_file, key, visibility, packed.object_format, accept_faults=accept_faults
                )
                if default_branch is not None and intake.format_level >= MIRROR_LEVEL:
                    request = msgspec.structs.replace(request, awaited_head=packed.refs.head)
                return client.start_installing_repository(intake, request)

        meter.step = f"sending {path}"
        found = faults.for_result(packed.pack_set.faults)
        job = with_retries(send)
        return Started(
            job, packed.refs.left_out, [*packed.notes, *packed.lfs.notes], found, packed.lfs.left_out
        )


@dataclass(frozen=True)
class _Packed:
    """A source, ready to send. `pack_set` has exactly what `refs` reach."""

    object_format: ObjectFormat
    refs: Refs
    pack_set: PackSet
    lfs: LfsUpload
    notes: list[str]


def _read_bundle(
    scratch: Scratch,
    source: Path,
    default_branch: str | None,
    accept_faults: bool,
    lfs_folders: list[LfsFolder],
) -> _Packed:
    bundle = bundles.unbundle(scratch, source)
    view = bundle.view
    refs = _with_default(storable_refs(view, bundle.raw_refs), default_branch)
    pack_set = packing.reachable(view, refs.tips.values(), Haves(view.object_format), accept_faults)
    lfs = LfsUpload(LocalObjects(lfs_folders), _pointers_in(scratch, pack_set, view))
    return _Packed(view.object_format, refs, pack_set, lfs, notes_on_bundle(view, refs))


def _read_repository(
    scratch: Scratch,
    source: Path,
    default_branch: str | None,
    accept_faults: bool,
    lfs_folders: list[LfsFolder],
) -> _Packed:
    repository = LocalRepository.read(scratch.view(), GitDirs.of(source))
    repository.require_complete()
    raw, objects, alternates = repository.raw_refs(scratch), repository.folders.objects, Alternates()
    object_dirs = [
        ObjectDirectory.read(scratch, each, repository.object_format)
        for each in alternates.seen_from(objects)
    ]
    view = scratch.view(repository.object_format, (object_dir.folder for object_dir in object_dirs))
    refs = _with_default(storable_refs(view, raw, alternates.missing_lender(objects)), default_branch)
    try:
        pack_set = packing.reachable(view, refs.tips.values(), Haves(view.object_format), accept_faults)
    except GitFailed as failure:
        if gap := grafts.cause_of_gap(repository, view):
            raise Broken(f"{failure}; {gap}") from None
        raise
    pointers = _pointers_in(scratch, pack_set, view)
    lfs = LfsUpload(LocalObjects([LfsFolder.of(repository), *lfs_folders]), pointers)
    notes = notes_on_repository(repository, view, raw, refs, lambda: pointers)
    return _Packed(view.object_format, refs, pack_set, lfs, notes)


def _pointers_in(scratch: Scratch, pack_set: PackSet, view: View) -> set[Pointer]:
    return set(lfs_search.pointers_in(packing.view_of(scratch, pack_set, view.object_format)).values())


def _with_default(refs: Refs, branch: str | None) -> Refs:
    if branch is None:
        return refs
    head = branch_ref(branch)
    if head not in refs.tips and any(name.startswith(BRANCHES) for name in refs.tips):
        raise InvalidRequest(f"the source has no branch '{branch}' to be the default one")
    return replace(refs, head=head)
