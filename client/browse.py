"""Reads a repository from Python, with no clone.

    readme = client.browser("acme/app").read("README.md", "main")

Names and paths may be text or bytes. Lists are iterators, which fetch pages as they go.
"""

from collections.abc import Iterator
from urllib.parse import quote

from millpond.client.paging import Calls, repository_route, with_query
from millpond.cluster.api import browse
from millpond.cluster.api.json_bytes import as_bytes
from millpond.cluster.api.models import PREFIX, Page
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc.browse import ArchiveFormat

Text = str | bytes


class Browser:
    def __init__(self, calls: Calls, repository: int | str) -> None:
        self._calls, self._route = calls, repository_route(repository)

    def refs(self, prefix: Text = "", *, page_size: int | None = None) -> Iterator[browse.Ref]:
        return self._calls.items(f"{self._route}/refs", Page[browse.Ref], page_size, prefix=prefix)

    def commit(self, revision: Text = "HEAD") -> browse.Commit:
        if not (name := as_bytes(revision)) or not {b".", b".."}.isdisjoint(name.split(b"/")):
            raise InvalidRequest(f"'{name.decode(errors='replace')}' is not a revision")
        return self._calls.call("GET", f"{self._route}/commits/{quote(name, safe='')}", browse.Commit)

    def history(
        self,
        revision: Text = "HEAD",
        *,
        path: Text = "",
        exclude: Text | None = None,
        first_parent: bool = False,
        page_size: int | None = None,
    ) -> Iterator[browse.Commit]:
        """As `git log revision ^exclude -- path`."""
        query = {"revision": revision, "path": path, "first_parent": _flag(first_parent)}
        query |= {} if exclude is None else {"exclude": exclude}
        return self._calls.items(f"{self._route}/commits", Page[browse.Commit], page_size, **query)

    def tree(
        self,
        path: Text = "",
        revision: Text = "HEAD",
        *,
        recursive: bool = False,
        page_size: int | None = None,
    ) -> Iterator[browse.TreeEntry]:
        query = {"revision": revision, "path": path, "recursive": _flag(recursive)}
        return self._calls.items(f"{self._route}/tree", Page[browse.TreeEntry], page_size, **query)

    def read(self, path: Text, revision: Text = "HEAD") -> bytes:
        return b"".join(self.stream(path, revision))

    def stream(self, path: Text, revision: Text = "HEAD") -> Iterator[bytes]:
        """A file in pieces."""
        return self._download("raw", revision=revision, path=path)

    def compare(
        self,
        base: Text | None,
        head: Text,
        *,
        head_repository: int | str | None = None,
        path: Text = "",
        direct: bool = False,
        patch: bool = True,
    ) -> browse.Comparison:
        """As `git diff base...head`, or if `direct` as `git diff base head`. No base is the first parent."""
        route = with_query(
            f"{self._route}/compare",
            base=base,
            head=head,
            head_repository=head_repository,
            path=path,
            direct=_flag(direct),
            patch=_flag(patch),
        )
        return self._calls.patiently("GET", route, browse.Comparison)

    def archive(
        self,
        revision: Text = "HEAD",
        *,
        format: ArchiveFormat = "tar.gz",
        path: Text = "",
        prefix: Text | None = None,
    ) -> Iterator[bytes]:
        """In pieces."""
        return self._download("archive", revision=revision, format=format, path=path, prefix=prefix)

    def _download(self, route: str, **query: Text | None) -> Iterator[bytes]:
        return self._calls.transport.download(with_query(f"{PREFIX}{self._route}/{route}", **query))


def _flag(value: bool) -> str:
    return "true" if value else "false"
