"""Reads a repository from Python, with no clone.

    readme = client.browser("acme/app").read("README.md", "main")

Names and paths may be text or bytes. Lists are iterators, which fetch pages as they go.
"""

from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from functools import partial
from typing import TypeVar
from urllib.parse import quote

import msgspec

from millpond.client.json_api import JsonApi, repository_endpoint, with_query
from millpond.cluster.api import browse
from millpond.cluster.api.json_bytes import as_bytes, shown
from millpond.cluster.api.models import PREFIX, Page, Request
from millpond.cluster.errors import InvalidRequest, OutcomeUnknown, Unavailable
from millpond.cluster.rpc.browse import ArchiveFormat, RefOrder

Text = str | bytes
T = TypeVar("T")
A = TypeVar("A")

_MAX_BODY = 1024 * 1024
"""A router's `max_json_size`, unless it has been changed."""


class Browser:
    """Reads one repository, from `Client.browser`. Each call resolves its revision anew."""

    def __init__(self, api: JsonApi, repository: int | str) -> None:
        self._api = api
        self._endpoint = repository_endpoint(repository)

    def refs(
        self,
        prefix: Text = "",
        *,
        page_size: int | None = None,
        contains: Text | None = None,
        sort: RefOrder = "name",
        commit: bool = False,
    ) -> Iterator[browse.Ref]:
        """With `commit`, each ref comes with the commit that it leads to."""
        options = _given(contains=contains, sort=None if sort == "name" else sort, commit=commit)
        return self._list("refs", Page[browse.Ref], page_size, {"prefix": prefix}, options)

    def commit(self, revision: Text = "HEAD") -> browse.Commit:
        return self._api.request("GET", f"{self._endpoint}/commits/{_segment(revision)}", browse.Commit)

    def commits(self, revisions: Iterable[Text]) -> list[browse.Commit | None]:
        """In the same order, with None for a revision that leads to no commit."""
        if isinstance(revisions, str | bytes):
            raise InvalidRequest(f"revisions is a list, such as [{revisions!r}]")

        def request(some: list[bytes]) -> browse.ReadCommits:
            try:
                return browse.ReadCommits([each.decode() for each in some])
            except UnicodeDecodeError:
                return browse.ReadCommits(revisions_base64=some)

        return self._batch(
            "batch-commits", browse.Batch[browse.Commit], list(map(as_bytes, revisions)), request
        )

    def tag(self, name: Text) -> browse.Tag:
        """An annotated tag, by its name or its id."""
        return self._api.request("GET", f"{self._endpoint}/tags/{_segment(name)}", browse.Tag)

    def signature(self, revision: Text = "HEAD") -> browse.Signature | None:
        """That of a commit, or None if it is not signed."""
        endpoint = with_query(f"{self._endpoint}/signature", revision=revision)
        return self._api.request("GET", endpoint, browse.CommitSignature).signature

    def history(
        self,
        revision: Text = "HEAD",
        *,
        path: Text = "",
        exclude: Text | None = None,
        first_parent: bool = False,
        page_size: int | None = None,
        follow: bool = False,
        author: Text | None = None,
        committer: Text | None = None,
        message: Text | None = None,
        regex: bool = False,
        ignore_case: bool = False,
        since: datetime | None = None,
        until: datetime | None = None,
    ) -> Iterator[browse.Commit]:
        """As `git log revision ^exclude -- path`. A time with no zone is local."""
        query = {"revision": revision, "path": path, "first_parent": _flag(first_parent)}
        query |= _given(exclude=exclude)
        filters = _given(follow=follow, since=_time(since), until=_time(until))
        filters |= _given(
            author=author, committer=committer, message=message, regex=regex, ignore_case=ignore_case
        )
        return self._list("commits", Page[browse.Commit], page_size, query, filters)

    def tree(
        self,
        path: Text = "",
        revision: Text = "HEAD",
        *,
        recursive: bool = False,
        page_size: int | None = None,
        last_commit: bool = False,
    ) -> Iterator[browse.TreeEntry]:
        query = {"revision": revision, "path": path, "recursive": _flag(recursive)}
        return self._list("tree", Page[browse.TreeEntry], page_size, query, _given(last_commit=last_commit))

    def blame(
        self,
        path: Text,
        revision: Text = "HEAD",
        *,
        first_line: int = 1,
        last_line: int | None = None,
        page_size: int | None = None,
    ) -> Iterator[browse.BlameRun]:
        """As `git blame -L first_line,last_line revision -- path`."""
        lines = _given(first_line=str(first_line), last_line=None if last_line is None else str(last_line))
        return self._list(
            "blame", Page[browse.BlameRun], page_size, {"revision": revision, "path": path}, lines
        )

    def search(
        self,
        query: Text,
        revision: Text = "HEAD",
        *,
        path: Text = "",
        regex: bool = False,
        ignore_case: bool = False,
        page_size: int | None = None,
    ) -> Iterator[browse.SearchMatch]:
        """As `git grep -I -F query revision -- path`, or with `regex` as with `-E`."""
        given = _given(query=query, revision=revision, path=path, regex=regex, ignore_case=ignore_case)
        return self._list("search", Page[browse.SearchMatch], page_size, {}, given)

    def search_paths(
        self,
        query: Text,
        revision: Text = "HEAD",
        *,
        path: Text = "",
        ignore_case: bool = False,
        page_size: int | None = None,
    ) -> Iterator[browse.TreeEntry]:
        """The files in the folder `path`, at any depth, whose path has this text."""
        given = _given(query=query, revision=revision, path=path, ignore_case=ignore_case)
        return self._list("search-paths", Page[browse.TreeEntry], page_size, {}, given)

    def files(
        self,
        paths: Iterable[Text | tuple[Text, Text]],
        revision: Text = "HEAD",
        *,
        max_size: int = browse.DEFAULT_MAX_SIZE,
    ) -> list[browse.FileContent | None]:
        """Each is a path, or a path and its own revision. The result has None for one that is no file."""
        if isinstance(paths, str | bytes):
            raise InvalidRequest(f"paths is a list, such as [{paths!r}]")
        pairs = ((each, revision) if isinstance(each, str | bytes) else each for each in paths)
        files = [browse.FileAtRevision(*shown(as_bytes(at)), *shown(as_bytes(path))) for path, at in pairs]
        request = partial(browse.ReadFiles, max_size=max_size)
        return self._batch("batch-files", browse.Batch[browse.FileContent], files, request)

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

    def _list(
        self,
        endpoint: str,
        kind: type[Page[T]],
        page_size: int | None,
        query: dict[str, Text],
        slow: dict[str, Text],
    ) -> Iterator[T]:
        """With any of the parameters in `slow`, a page may take longer than the client's timeout."""
        paginate = self._api.paginate_slow if slow else self._api.paginate
        return paginate(f"{self._endpoint}/{endpoint}", kind, page_size, **query, **slow)

    def _batch(
        self,
        endpoint: str,
        kind: type[browse.Batch[T]],
        asked: list[A],
        request: Callable[[list[A]], Request],
    ) -> list[T | None]:
        """One call, unless the request or its response is too large for one."""
        items: list[T | None] = []
        while some := asked[len(items) : len(items) + browse.MAX_BATCH]:
            while len(some) > 1 and len(msgspec.json.encode(request(some))) > _MAX_BODY:
                some = some[: len(some) // 2]
            try:
                items += self._api.request_slow(
                    "POST", f"{self._endpoint}/{endpoint}", kind, request(some)
                ).items
            except OutcomeUnknown:
                # Unlike other POST requests, this one changes nothing.
                raise Unavailable(f"no answer from {self._api.transport.url}; try again") from None
        return items

    def _download(self, endpoint: str, lfs: bool, **query: Text | None) -> Iterator[bytes]:
        # An older router refuses the parameter, even if it is false.
        query["lfs"] = "true" if lfs else None
        return self._api.transport.download(with_query(f"{PREFIX}{self._endpoint}/{endpoint}", **query))


def _flag(value: bool) -> str:
    return "true" if value else "false"


def _given(**query: Text | bool | None) -> dict[str, Text]:
    """Without the defaults, since an older router refuses a parameter that it does not know."""
    values = {name: "true" if value is True else value for name, value in query.items()}
    return {name: value for name, value in values.items() if isinstance(value, str | bytes)}


def _time(time: datetime | None) -> str | None:
    return time.astimezone(UTC).isoformat() if time else None


def _segment(revision: Text) -> str:
    if not (name := as_bytes(revision)) or not {b".", b".."}.isdisjoint(name.split(b"/")):
        raise InvalidRequest(f"'{name.decode(errors='replace')}' is not a revision")
    return quote(name, safe="")
