"""What a backup directory stores. These may only grow by fields with defaults, or `FORMAT` must rise."""

from datetime import datetime

import msgspec

from millpond.cluster.api.models import CapturedPool, CapturedRepository
from millpond.cluster.errors import MillpondError
from millpond.cluster.state.records import File

FORMAT = 1


class Damaged(MillpondError):
    code, exit_code = "backup_damaged", 8


class Network(msgspec.Struct, frozen=True):
    """A network or a lone repository. It is stored as a file by digest, so an unchanged one costs nothing."""

    pool: CapturedPool | None
    repositories: list[CapturedRepository]

    def files_of(self, repository: CapturedRepository) -> list[File]:
        """All that restoring it can need."""
        return [*(self.pool.objects.files if self.pool else ()), *repository.objects.files, repository.refs]

    @property
    def files(self) -> list[File]:
        own = (file for each in self.repositories for file in (*each.objects.files, each.refs))
        return list(dict.fromkeys([*(self.pool.objects.files if self.pool else ()), *own]))


class Listed(msgspec.Struct, frozen=True):
    id: int
    path: str
    network: File


class Failure(msgspec.Struct, frozen=True):
    path: str
    code: str
    message: str

    @classmethod
    def of(cls, path: str, error: MillpondError) -> "Failure":
        return cls(path, error.code, str(error))


class Manifest(msgspec.Struct, frozen=True):
    """One backup."""

    cluster_id: str
    started_at: datetime
    finished_at: datetime
    repositories: list[Listed]
    missed: list[Failure]
    """Those that could not be read, and are not in it."""

    def by_network(self) -> dict[File, list[Listed]]:
        networks: dict[File, list[Listed]] = {}
        for each in self.repositories:
            networks.setdefault(each.network, []).append(each)
        return networks
