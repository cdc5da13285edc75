"""Deleted repositories that can still be restored."""

from datetime import datetime

from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.state.records import Visibility


class TrashItem(Response, frozen=True):
    id: int
    """The repository's."""
    path: str
    """The one that it had."""
    visibility: Visibility
    deleted_at: datetime
    expires_at: datetime
    """It is removed then, or earlier if a node is low on disk."""


class RestoreFromTrash(Request, frozen=True):
    path: str | None = None
    """By default the one that it had."""
