"""Reads a repository from Python, with no clone.

    readme = client.browser("acme/app").read("README.md", "main")

Names and paths may be text or bytes. Lists are iterators, which fetch pages as they go.
"""

from collections.abc import Iterator
from urllib.parse import quote

from millpond.client.json_api import JsonApi, repository_endpoint, with_query
from millpond.cluster.api import browse
from millpond.cluster.api.json_bytes import as_bytes
from millpond.cluster.api.models import PREFIX, Page
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc.browse import ArchiveFormat

Text = str | bytes


class Browser:
    """Reads one repository, from `Client.browser`. Each call resolves its revision anew."""

    def __init__(self, api: JsonApi, repository: int | str) -> None:
        self._api = api
        self._endpoint = repository_endpoint(repository)

    def refs(self, prefix: Text = "", *, page_size: int | None = None) -> Iterator[browse.Ref]:
        return self._api.paginate(f"{self._endpoint}/refs", Page[browse.Ref], page_size, prefix=prefix)

    def commit(self, revision: Text = "HEAD") -> browse.Commit:
        if not (name := as_bytes(revision)) or not {b".", b".."}.isdisjoint(name.split(b"/")):
            raise InvalidRequest(f"'{name.decode(errors='replace')}' is not a revision")
        return self._api.request("GET", f"{self._endpoint}/commits/{quote(name, safe='')}", browse.Commit)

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
        return self._api.paginate(f"{self._endpoint}/commits", Page[browse.Commit], page_size, **query)

    def tree(
        self,
        path: Text = "",
        revision: Text = "HEAD",
        *,
        recursive: bool = False,
        page_size: int | None = None,
    ) -> Iterator[browse.TreeEntry]:
        query = {"revision": revision, "path": path, "recursive": _flag(recursive)}
        return self._api.paginate(f"{self._endpoint}/tree", Page[browse.TreeEntry], page_size, **query)

    def read(self, path: Text, revision: Text = "HEAD", *, lfs: bool = False) -> bytes:
        return b"".join(self.stream(path, revision, lfs=lfs))

    def stream(self, path: Text, revision: Text = "HEAD", *, lfs: bool = False) -> Iterator[bytes]:
        """Yield a file's contents in chunks. With `lfs`, a Git LFS pointer gives its object."""
        return self._download("raw", lfs, revision=revision, path=path)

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
        """As `git diff base...head`, or with `direct` as `git diff base head`.

        If `base` is None, it is the first parent of `head`.
        """
        endpoint = with_query(
            f"{self._endpoint}/compare",
            base=base,
            head=head,
            head_repository=head_repository,
            path=path,
            direct=_flag(direct),
            patch=_flag(patch),
        )
        return self._api.request_slow("GET", endpoint, browse.Comparison)

    def archive(
        self,
        revision: Text = "HEAD",
        *,
        format: ArchiveFormat = "tar.gz",
        path: Text = "",
        prefix: Text | None = None,
        lfs: bool = False,
    ) -> Iterator[bytes]:
        """Yield an archive in chunks, as `git archive` makes it. With `lfs`, it has Git LFS objects."""
        return self._download("archive", lfs, revision=revision, format=format, path=path, prefix=prefix)

    def _download(self, endpoint: str, lfs: bool, **query: Text | None) -> Iterator[bytes]:
        # An older router refuses the parameter, even if it is false.
        query["lfs"] = "true" if lfs else None
        return self._api.transport.download(with_query(f"{PREFIX}{self._endpoint}/{endpoint}", **query))


def _flag(value: bool) -> str:
    return "true" if value else "false"
