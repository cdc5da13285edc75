"""The admin API from Python.

    client = Client("http://127.0.0.1:8400", token)
    client.create_repository("acme/app", visibility="public")
    fork = client.fork_repository("acme/app", "you/app")

Every failure is a `millpond.cluster.errors.MillpondError`. A client can be shared between threads.
"""

from collections.abc import Iterator
from typing import TypeVar
from urllib.parse import quote, urlencode

import msgspec

from millpond.cli.transport import Transport
from millpond.cluster.errors import InvalidRequest, MillpondError
from millpond.cluster.state.records import ObjectFormat, Role, Visibility
from millpond.router.api.models import (
    CreateRepository,
    ForkRepository,
    JoinNetwork,
    Members,
    Optimize,
    Optimized,
    Page,
    Replica,
    Repository,
    Request,
    Status,
    Storage,
    UpdateRepository,
)

__all__ = ["Client"]

T = TypeVar("T")

_PREFIX = "/api/v1"


class Client:
    """Wherever a method takes `repository`, that is its id or its path."""

    def __init__(self, url: str, token: str | None = None, *, timeout: float = 60) -> None:
        self._transport = Transport(url, token, timeout)

    @property
    def url(self) -> str:
        return self._transport.url

    def git_url(self, path: str) -> str:
        """Where to clone and push. It holds no credentials."""
        return f"{self.url}/{quote(path)}.git"

    def is_ready(self) -> bool:
        """Whether the router says that it can serve. Raises Unavailable if it cannot be reached."""
        return self._transport.exchange("GET", "/readyz")[0] == 200

    def status(self) -> Status:
        return self._call("GET", "/status", Status)

    def create_repository(
        self,
        path: str,
        *,
        visibility: Visibility = "private",
        default_branch: str = "main",
        object_format: ObjectFormat = "sha1",
    ) -> Repository:
        body = CreateRepository(path, visibility, default_branch, object_format)
        return self._call("POST", "/repositories", Repository, body)

    def get_repository(self, repository: int | str) -> Repository:
        return self._call("GET", _route(repository), Repository)

    def list_repositories(self, *, page_size: int | None = None) -> Iterator[Repository]:
        """Pages are fetched as the iterator reaches them."""
        return self._items("/repositories", Page[Repository], page_size)

    def update_repository(
        self,
        repository: int | str,
        *,
        path: str | None = None,
        visibility: Visibility | None = None,
        default_branch: str | None = None,
    ) -> Repository:
        """Change what is given and keep the rest. A new `path` renames it."""
        body = UpdateRepository(path, visibility, default_branch)
        return self._call("PATCH", _route(repository), Repository, body)

    def fork_repository(
        self, repository: int | str, path: str, *, visibility: Visibility | None = None
    ) -> Repository:
        """The fork has its parent's visibility unless another is given."""
        return self._call("POST", f"{_route(repository)}/forks", Repository, ForkRepository(path, visibility))

    def delete_repository(self, repository: int | str) -> None:
        self._transport.call("DELETE", _PREFIX + _route(repository))

    def list_replicas(self, repository: int | str) -> Iterator[Replica]:
        return self._items(f"{_route(repository)}/replicas", Page[Replica])

    def get_network(self, repository: int | str) -> Members:
        """With all of its members. Raises NotFound outside a network."""
        route = f"{_route(repository)}/network?limit=1000"
        network = self._call("GET", route, Members)
        while network.next is not None:
            page = self._call("GET", f"{route}&cursor={network.next}", Members)
            network = msgspec.structs.replace(page, items=network.items + page.items)
        return network

    def join_network(
        self, repository: int | str, member: int | str, *, role: Role = "read-only"
    ) -> Repository:
        """`member` is any repository of the network to join."""
        return self._call("PUT", f"{_route(repository)}/network", Repository, JoinNetwork(member, role))

    def set_role(self, repository: int | str, role: Role) -> Repository:
        return self._call("PUT", f"{_route(repository)}/network", Repository, JoinNetwork(None, role))

    def leave_network(self, repository: int | str) -> Repository:
        """The repository gets its own copy of the objects that it borrowed."""
        return self._call("DELETE", f"{_route(repository)}/network", Repository)

    def optimize_repository(self, repository: int | str, *, prune: bool = False) -> Optimized:
        """`prune` drops unreachable objects now, with no grace period."""
        return self._call("POST", f"{_route(repository)}/optimize", Optimized, Optimize(prune))

    def list_storages(self) -> Iterator[Storage]:
        return self._items("/storages", Page[Storage])

    def _call(self, method: str, route: str, kind: type[T], body: Request | None = None) -> T:
        try:
            encoded = None if body is None else msgspec.json.encode(body)
        except UnicodeEncodeError as error:
            raise InvalidRequest(f"{error.object!a} is not UTF-8") from None
        answer = self._transport.call(method, _PREFIX + route, encoded)
        try:
            return msgspec.json.decode(answer, type=kind)
        except (msgspec.DecodeError, UnicodeDecodeError) as error:
            raise MillpondError(f"{self.url} does not answer like a Millpond router: {error}") from None

    def _items(self, route: str, kind: type[Page[T]], page_size: int | None = None) -> Iterator[T]:
        query = {} if page_size is None else {"limit": str(page_size)}
        while True:
            page = self._call("GET", f"{route}?{urlencode(query)}" if query else route, kind)
            yield from page.items
            if page.next is None:
                return
            query["cursor"] = page.next


def _route(repository: int | str) -> str:
    if repository in ("", ".", ".."):
        raise InvalidRequest(f"'{repository}' is not a repository's path or id")
    return f"/repositories/{quote(str(repository), safe='', errors='surrogateescape')}"
