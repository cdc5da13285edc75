"""What an import needs to know of its source, be that a storage tree or another cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

from millpond.cluster.state.records import NO_RULES, ObjectFormat, Origin, Role, Rules, Visibility
from millpond.node.git.lfs_pointers import Pointer
from millpond.tools.importing.git import Scratch
from millpond.tools.importing.inventory import StoredRepository
from millpond.tools.importing.lfs_upload import LfsUpload
from millpond.tools.importing.pack_sets import Haves, PackSet
from millpond.tools.importing.refs import Refs


@dataclass(frozen=True)
class RepositorySpec:
    """The path and settings that a repository gets in the cluster. A catch-up does not change settings."""

    path: str
    source: str
    """Its name in the source, for reports."""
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
    family: str | None = None
    blocked: tuple[str, ...] = ()
    accept_faults: bool = False
    accepts_promised_faults: bool = False
    awaited_head: bytes | None = None
    require_lfs_objects: bool = False
    rules: Rules = NO_RULES


class RepositoryContents(Protocol):
    """The refs and objects of one repository of the source.

    Without `accept_faults`, a method that would return a new fault leaves it out, or raises NotAccepted.
    """

    refs: Refs
    notes: list[str]

    def require_may_update(self, existing: StoredRepository, haves: Haves) -> None:
        """Raise Conflict if its changes must not go into the repository that an earlier run made."""

    def may_include_unreachable(self, visibility: Visibility) -> bool:
        """Whether a copy with this visibility may have the objects that no ref reaches."""

    def all_objects(self, haves: Haves, accept_faults: bool) -> PackSet:
        """All of its objects, reachable or not, that `haves` lacks. `haves` includes the pool's."""

    def reachable(self, haves: Haves, accept_faults: bool) -> PackSet:
        """The objects that its refs reach and `haves` lacks."""

    def lfs_objects(
        self, stored: Haves | None, visibility: Visibility, is_needed: Callable[[Pointer], bool]
    ) -> LfsUpload:
        """Those that its pointers in `stored` name. That is what the copy will have, or None in a dry run.

        A copy that may not have unreachable objects gets none for a pointer that the refs do not reach.
        """


class ImportSource(Protocol):
    """A network of the source, or a repository outside any."""

    specs: Sequence[RepositorySpec]
    pool_origin: str | None
    """Identifies the source's pool in every run. None if there is no pool to import."""
    pool_visibility: Visibility
    notes: list[str]

    def pool_objects(self, haves: Haves, accept_faults: bool) -> PackSet:
        """All of the pool's objects that `haves` lacks."""

    def contents(self, spec: RepositorySpec, scratch: Scratch) -> RepositoryContents: ...
