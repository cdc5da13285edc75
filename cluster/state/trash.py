"""The path that a repository has while it is in the trash.

    /trash/<when it expires>/<when it was deleted>/<its id>/<its former path>

No other path begins with a slash, so no request can name it. To the logs and the catalog it is a path like
any other, so moves, recoveries and revivals keep the trash as they keep names. The times are milliseconds
since 1970, in 15 digits, so that the catalog's index of paths sorts the trash by expiry.
"""

from typing import NamedTuple

from millpond.cluster.errors import NotFound

PREFIX = "/trash/"


class Trashed(NamedTuple):
    expires_at: int
    deleted_at: int
    id: int
    former_path: str

    @property
    def path(self) -> str:
        return f"{expiring_at(self.expires_at)}/{self.deleted_at:015}/{self.id}/{self.former_path}"

    @classmethod
    def at(cls, path: str) -> "Trashed":
        expires_at, deleted_at, repository_id, former_path = path.removeprefix(PREFIX).split("/", 3)
        return cls(int(expires_at), int(deleted_at), int(repository_id), former_path)


def expiring_at(time: int) -> str:
    """It sorts after the path of everything that expires earlier."""
    return f"{PREFIX}{time:015}"


def is_trashed(path: str | None) -> bool:
    return path is not None and path.startswith(PREFIX)


def is_live(path: str | None) -> bool:
    """False for a pool too."""
    return path is not None and not path.startswith(PREFIX)


def known_as(path: str) -> str:
    """The path itself, or for one in the trash the path that it had."""
    return Trashed.at(path).former_path if is_trashed(path) else path


def label(path: str) -> str:
    """For operators, who also look after what is in the trash."""
    return f"{known_as(path)} (in the trash)" if is_trashed(path) else path


def require_live(path: str | None, repository_id: int) -> None:
    if is_trashed(path):
        raise NotFound(f"repository {repository_id} does not exist")
