"""Uploads a repository's files to an intake, for a restore or an import."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice

import msgspec

from millpond.client import Client
from millpond.cluster.api import models
from millpond.cluster.errors import MillpondError, NotFound, OutcomeUnknown, UpgradePending
from millpond.cluster.state.export import RepositoryExport
from millpond.cluster.state.records import NO_RULES, File, Rules
from millpond.cluster.version import FAMILY_LEVEL, LFS_LEVEL, RULES_LEVEL
from millpond.node.storage import disk
from millpond.tools.retries import StartOver

_MAX_OFFERED = 1000
_WORTH_SHARING = 64 * 1024


def files_to_offer(files: Iterable[File]) -> list[models.Upload]:
    """The largest files, for asking the cluster whether its storages have them already."""
    largest = sorted(files, key=lambda file: -file.size)[:_MAX_OFFERED]
    return [models.Upload(file.digest, file.size) for file in largest]


class FileOwners:
    """For each large file uploaded so far, the id of a repository that has it.

    Forks of a private repository have no pool, and share packs only if they are in the same storage set. So
    a repository asks to be placed beside the owner of one of its files, or else beside a relative.
    """

    def __init__(self) -> None:
        self._owners: dict[str, int] = {}
        self._relatives: dict[str | None, int] = {}

    def of_any(self, files: Iterable[models.Upload], family: str | None = None) -> int | None:
        owners = (self._owners[file.digest] for file in files if file.digest in self._owners)
        return next(owners, self._relatives.get(family))

    @staticmethod
    def worth_sharing(files: Iterable[File]) -> list[str]:
        return [file.digest for file in files if file.size >= _WORTH_SHARING]

    def note(self, files: Iterable[models.Upload], repository_id: int, family: str | None = None) -> None:
        self._owners |= {file.digest: repository_id for file in files if file.size >= _WORTH_SHARING}
        if family:
            self._relatives[family] = repository_id


def with_family_and_blocks(
    request: models.InstallRepository, intake: models.Intake, family: str | None, blocked: Sequence[str]
) -> models.InstallRepository:
    """An older router refuses fields that it does not know."""
    if intake.format_level >= FAMILY_LEVEL:
        return msgspec.structs.replace(request, family=family, blocked=list(blocked))
    if blocked:
        raise UpgradePending(
            f"{request.path} has blocked objects, which this router cannot block; upgrade it"
        )
    return request


def with_lfs_setting(
    request: models.InstallRepository, intake: models.Intake, require_lfs_objects: bool
) -> models.InstallRepository:
    if require_lfs_objects and intake.format_level < LFS_LEVEL:
        raise UpgradePending(
            f"{request.path} has require_lfs_objects, which this router cannot set; upgrade it"
        )
    return msgspec.structs.replace(request, require_lfs_objects=require_lfs_objects)


def with_rules(
    request: models.InstallRepository, intake: models.Intake, rules: Rules
) -> models.InstallRepository:
    if rules != NO_RULES and intake.format_level < RULES_LEVEL:
        raise UpgradePending(f"{request.path} has rules, which this router cannot set; upgrade it")
    return msgspec.structs.replace(request, rules=rules.as_stored())


def offer_lfs_objects(
    client: Client, intake: models.Intake, files: Iterable[File]
) -> Iterator[tuple[File, bool]]:
    """Each of the objects, and whether the intake has it already."""
    if intake.format_level < LFS_LEVEL:
        raise UpgradePending(f"the router at {client.url} is too old for Git LFS objects; upgrade it")
    queue = iter(files)
    while batch := list(islice(queue, _MAX_OFFERED)):
        present = set(client.offer_files(intake, models.OfferFiles(files_to_offer(batch))).present)
        yield from ((file, file.digest in present) for file in batch)


@contextmanager
def releasing_on_failure(client: Client, intake: models.Intake) -> Iterator[None]:
    try:
        yield
    except (MillpondError, OSError) as error:
        # A router that finishes the request later will need the files.
        if not isinstance(error, OutcomeUnknown):
            with suppress(MillpondError):
                client.release_intake(intake)
        if isinstance(error, NotFound):
            raise StartOver(str(error)) from None
        raise


@contextmanager
def upload_export(
    client: Client, intake: models.Intake, export: RepositoryExport, read: Callable[[File], Iterable[bytes]]
) -> Iterator[models.Upload]:
    """Send the files that the intake lacks, and then `export` itself as one more file.

    Yields that last file, for the call that ends the intake. A failure, in that call too, releases the
    intake.
    """
    data = msgspec.json.encode(export)
    export_file = disk.identify(data)
    present = set(intake.present)
    with releasing_on_failure(client, intake):
        for file in export.files:
            if file.digest not in present:
                client.send_file(intake, file, read(file))
        client.send_file(intake, export_file, [data])
        yield models.Upload(export_file.digest, export_file.size)
