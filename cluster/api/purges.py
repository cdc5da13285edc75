"""The JSON bodies of purges and blocks."""

import re
from collections.abc import Sequence
from datetime import datetime
from typing import Annotated

from msgspec import Meta, field

from millpond.cluster.api.models import Request, Response
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Conflict, ErrorDetail, InvalidRequest


class Purge(Request, frozen=True):
    objects: Annotated[list[str], Meta(min_length=1, max_length=1000)]
    """Whole object ids, in hex."""
    dry_run: bool = False
    detach: bool = False
    """Repositories whose refs reach the objects leave the network or family, and keep their copies."""
    allow_unknown: bool = False
    """Go ahead though no repository has one of the objects, as after a prune."""


class Holder(Response, frozen=True):
    """A repository whose refs reach some of the objects."""

    id: int
    path: str
    refs: list[str]
    """The first thousand."""
    ref_count: int


class NotReached(Response, frozen=True):
    """A place that has the objects, or may have."""

    kind: str
    """`offline_storage`, `storage_set`, `fenced_folder`, `old_copy`, `repository`, `router` or `backups`."""
    name: str
    detail: str
    """What will become of it, or what to do."""


class PurgePreview(Response, frozen=True, omit_defaults=True):
    holders: list[Holder]
    repositories: int
    """How many the network or family has."""
    unknown: list[str]
    """The objects that none of them has, or has blocked."""
    not_reached: list[NotReached]
    """The storage sets that could not be asked."""
    trash: list[str] = field(default_factory=list)
    """The deleted repositories whose refs reach the objects. The purge would remove them from the trash."""


class PurgeRefused(Response, frozen=True):
    """The body of the error `still_reachable`."""

    error: ErrorDetail
    holders: list[Holder]


class Purged(Response, frozen=True, omit_defaults=True):
    objects: list[str]
    repositories: int
    """How many have lost the objects, and now block them."""
    detached: list[str]
    not_reached: list[NotReached]
    trash: list[str] = field(default_factory=list)
    """The deleted repositories that were removed from the trash, because their refs reached the objects."""


class Block(Response, frozen=True):
    object: str
    repositories: int
    """How many block it. Restores of those that were deleted are refused too."""
    purged_from: str
    """The path that the purge was asked for, or else that of a repository which blocks it."""
    purged_at: datetime | None
    """Null if the purge was in another cluster, or the database has lost it."""


class StillReachable(Conflict):
    """A purge was refused, because the refs of `holders` reach the objects."""

    code = "still_reachable"

    def __init__(self, message: str, holders: Sequence[Holder] = ()) -> None:
        super().__init__(message)
        self.holders = list(holders)


def parse_id(text: str) -> str:
    if not re.fullmatch(r"[0-9a-f]{40}|[0-9a-f]{64}", oid := text.strip().lower()):
        raise InvalidRequest(
            f"{quoted(text)} is not a whole object id of 40 or 64 hex digits; "
            "`git rev-parse COMMIT:FILE` gives a file's"
        )
    return oid
