"""What an import needs to know of its source, be that a storage tree or another cluster."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from millpond.cli.importing.holdings import Holding
from millpond.cli.importing.loads import Held, Load
from millpond.cli.importing.refs import Refs
from millpond.cli.importing.scratch import Scratch
from millpond.cluster.state.records import ObjectFormat, Origin, Role, Visibility


@dataclass(frozen=True)
class Wish:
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

    def require_may_update(self, earlier: Holding, held: Held) -> None:
        """Raises Conflict if its changes are not to go into what an earlier run made."""

    def may_go_whole(self, visibility: Visibility) -> bool:
        """Whether a repository that is so visible may have the objects that no ref reaches."""

    def whole(self, held: Held) -> Load:
        """All that it has beside the pool's objects, which are among those `held`."""

    def reachable(self, held: Held) -> Load: ...


class Supply(Protocol):
    """A network of the source, or a lone repository."""

    wishes: Sequence[Wish]
    pool_origin: str | None
    pool_visibility: Visibility
    notes: list[str]

    def pooled(self, held: Held) -> Load:
        """All of the pool's objects that are not `held`."""

    def contents(self, wish: Wish, scratch: Scratch) -> Contents: ...
