"""The types that a backup directory stores. Any change but a new field with a default needs a new FORMAT."""

from datetime import datetime

import msgspec

from millpond.cluster.api.models import CapturedPool, CapturedRepository
from millpond.cluster.errors import MillpondError
from millpond.cluster.state.records import File

FORMAT = 1
ENCRYPTED_FORMAT = 2


class Damaged(MillpondError):
    """A file in the backup directory is missing, unreadable or corrupt."""

    code, exit_code = "backup_damaged", 8


class Network(msgspec.Struct, frozen=True):
    """A network, or a repository outside any. It is stored by digest, so an unchanged one costs nothing."""

    pool: CapturedPool | None
    repositories: list[CapturedRepository]
    lost_lfs: list[File] = []
    """The LFS objects that an index lists, and that neither the cluster nor the backup directory had."""

    def lfs_indexes_of(self, repository: CapturedRepository) -> list[File]:
        return [
            each.file for each in (*(self.pool.objects.lfs if self.pool else ()), *repository.objects.lfs)
        ]

    def files_of(self, repository: CapturedRepository) -> list[File]:
        """Every file that restoring the repository can need, but for the objects of its LFS indexes."""
        return [*(self.pool.objects.files if self.pool else ()), *repository.objects.files, repository.refs]

    @property
    def files(self) -> list[File]:
        own = (file for each in self.repositories for file in (*each.objects.files, each.refs))
        return list(dict.fromkeys([*(self.pool.objects.files if self.pool else ()), *own]))


class ManifestEntry(msgspec.Struct, frozen=True):
    """One repository of a backup. `network` is the file with its Network."""

    id: int
    path: str
    network: File


class Failure(msgspec.Struct, frozen=True):
    """Why one repository was not backed up, restored or imported. `code` is the error's."""

    path: str
    code: str
    message: str

    @classmethod
    def of(cls, path: str, error: MillpondError) -> "Failure":
        return cls(path, error.code, str(error))


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    """One backup."""

    cluster_id: str
    started_at: datetime
    finished_at: datetime
    repositories: list[ManifestEntry]
    missed: list[Failure]
    """The repositories that could not be read, and so are not in this backup."""
    access: File | None = None
    """The file with an `AccessExport`. Only an encrypted backup has one."""

    def by_network(self) -> dict[File, list[ManifestEntry]]:
        networks: dict[File, list[ManifestEntry]] = {}
        for each in self.repositories:
            networks.setdefault(each.network, []).append(each)
        return networks
