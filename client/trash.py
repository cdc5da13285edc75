"""Deleted repositories, from Python."""

from collections.abc import Iterator

from millpond.client.json_api import JsonApi
from millpond.cluster.api.models import PREFIX, Page, Repository, RestoreFromTrash, TrashItem


class Trash:
    """From `Client.trash`. It has those repositories whose former path the token has admin access to."""

    def __init__(self, api: JsonApi) -> None:
        self._api = api

    def list(self) -> Iterator[TrashItem]:
        return self._api.paginate("/trash", Page[TrashItem])

    def get(self, repository_id: int) -> TrashItem:
        return self._api.request("GET", f"/trash/{repository_id:d}", TrashItem)

    def restore(self, repository_id: int, path: str | None = None) -> Repository:
        """By default at the path that it had. Raises Conflict if the path is taken."""
        return self._api.request(
            "POST", f"/trash/{repository_id:d}/restore", Repository, RestoreFromTrash(path)
        )

    def remove(self, repository_id: int) -> None:
        """For good."""
        self._api.transport.call("DELETE", f"{PREFIX}/trash/{repository_id:d}")
