"""What an import needs to know of its source, be that a storage tree or another cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from millpond.cluster.state.records import ObjectFormat, Origin, Role, Visibility
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.inventory import StoredRepository
from millpond.tools.importing.pack_sets import Haves, PackSet
from millpond.tools.importing.refs import Refs


@dataclass(frozen=True)
class RepositorySpec:
    """What a repository is to be here. A later run leaves the settings as they are by then."""

    path: str
    source: str
    """For people."""
    key: str
    """The same in every run, and for no other source."""
    object_format: ObjectFormat
    visibility: Visibility
    role: Role
    quota: int | None = None
    origin: Origin | None = None
    notes: Sequence[str] = ()
    protected_refs: tuple[str, ...] = ()
    read_only: bool = False


class Contents(Protocol):
    """Of one repository of the source."""

    refs: Refs
    notes: list[str]

    def require_may_update(self, earlier: StoredRepository, held: Haves) -> None:
        """Raises Conflict if its changes are not to go into what an earlier run made."""

    def may_go_whole(self, visibility: Visibility) -> bool:
        """Whether a repository that is so visible may have the objects that no ref reaches."""

    def whole(self, held: Haves) -> PackSet:
        """All that it has beside the pool's objects, which are among those `held`."""

    def reachable(self, held: Haves) -> PackSet: ...


class ImportSource(Protocol):
    """A network of the source, or a lone repository."""

    specs: Sequence[RepositorySpec]
    pool_origin: str | None
    pool_visibility: Visibility
    notes: list[str]

    def pooled(self, held: Haves) -> PackSet:
        """All of the pool's objects that are not `held`."""

    def contents(self, spec: RepositorySpec, scratch: Scratch) -> Contents: ...
