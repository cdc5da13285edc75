"""The endpoints that read a repository's refs, commits, trees and files."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote_to_bytes

from aiohttp import web

from millpond.cluster.api import browse as models
from millpond.cluster.api.json_bytes import as_bytes, shown
from millpond.cluster.api.models import Page
from millpond.cluster.rpc import browse
from millpond.cluster.runtime.threads import blocking
from millpond.router.api import browse_query, browse_responses
from millpond.router.api.browse_downloads import ARCHIVES, Downloads
from millpond.router.api.browse_query import Query
from millpond.router.fleet.failover import READ
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.rest.codec import Paging
from millpond.router.rest.endpoint import ApiCall, Endpoint, Parameter

_FLAG = ("true", "false")
_REVISION = "A ref as git looks it up, or an object id, with any `~n`, `^n` and `^{type}`. By default HEAD."


@dataclass(frozen=True)
class BrowseApi:
    """Any member of the repository's set may respond. Every response has an ETag."""

    repository_calls: RepositoryCalls

    def endpoints(self) -> list[Endpoint]:
        downloads = Downloads(self.repository_calls)
        return [
            _read(
                "refs",
                name="list_refs",
                summary="List its refs, in Git's order",
                handler=self._refs,
                response=Page[models.Ref],
                parameters={"prefix": "What their full names begin with, such as `refs/heads/`."},
                paged=True,
            ),
            _read(
                "commits",
                name="list_commits",
                summary="List a revision's history, as `git log` does",
                handler=self._history,
                response=Page[models.Commit],
                parameters={
                    "revision": _REVISION,
                    "path": "Only the commits that changed this file or folder.",
                    "exclude": "A revision whose own history is left out.",
                    "first_parent": Parameter("Follow only the first parent of each merge.", _FLAG),
                },
                paged=True,
            ),
            _read(
                "commits/{revision}",
                name="get_commit",
                summary="Show one commit",
                handler=self._commit,
                response=models.Commit,
                parameters={},
            ),
            _read(
                "tree",
                name="list_tree",
                summary="List a folder",
                handler=self._tree,
                response=models.Tree,
                parameters={
                    "revision": _REVISION,
                    "path": "The folder. By default the root.",
                    "recursive": Parameter("Also list what is in its folders.", _FLAG),
                },
                paged=True,
            ),
            _read(
                "raw",
                name="read_file",
                summary="Download a file, or with a Range header part of it",
                handler=downloads.raw,
                takes_ranges=True,
                response=bytes,
                parameters={
                    "revision": _REVISION,
                    "path": "The file. It is left out if the revision is a blob's id.",
                    "lfs": Parameter("If the file is a Git LFS pointer, send its object.", _FLAG),
                },
            ),
            _read(
                "compare",
                name="compare",
                summary="Compare two revisions",
                handler=self._compare,
                response=models.Comparison,
                parameters={
                    "base": "A revision. By default the head's first parent.",
                    "head": Parameter("The revision whose changes are shown.", required=True),
                    "head_repository": "The member of the network that has the head, by id or path.",
                    "path": "Only the changes to this file or folder.",
                    "direct": Parameter(
                        "Show the changes since the base, and not since the merge base.", _FLAG
                    ),
                    "patch": Parameter("With false, the patch is left out.", _FLAG),
                },
            ),
            _read(
                "archive",
                name="download_archive",
                summary="Download a commit's files as an archive",
                handler=downloads.archive,
                response=bytes,
                parameters={
                    "revision": _REVISION,
                    "format": Parameter("By default tar.gz.", tuple(ARCHIVES)),
                    "path": "Only this file or folder.",
                    "prefix": "The top folder. By default the archive's name, and if empty none.",
                    "lfs": Parameter("Put each Git LFS object in place of its pointer.", _FLAG),
                },
                media_types=tuple(ARCHIVES.values()),
            ),
        ]

    async def _refs(self, call: ApiCall[None], query: Query) -> web.Response:
        paging, prefix = Paging.of(call.request), query.values.get("prefix", b"")
        after, repository_call = browse_query.after_ref(paging.cursor), await self.repository_calls.open(call)
        found = await repository_call.ask(
            READ,
            browse.REFS,
            lambda: browse.ListRefsRequest(repository_call.message, prefix, after, paging.limit),
        )
        cursor = browse_query.ref_cursor(found.refs[-1].name) if found.has_more else None
        return browse_responses.json(call.request, Page(list(map(browse_responses.ref, found.refs)), cursor))

    async def _commit(self, call: ApiCall[None], _: Query) -> web.Response:
        revision = unquote_to_bytes(as_bytes(call.request.rel_url.raw_parts[-1]))
        repository_call = await self.repository_calls.open(call)
        found = await repository_call.ask(
            READ, browse.COMMIT, lambda: browse.FindCommitRequest(repository_call.message, revision)
        )
        return browse_responses.json(call.request, browse_responses.commit(found))

    async def _history(self, call: ApiCall[None], query: Query) -> web.Response:
        paging = Paging.of(call.request)
        path = query.path()
        first_parent = query.flag("first_parent")
        revision = query.revision()
        skip = 0
        exclude = query.values.get("exclude")
        if paging.cursor:
            revision, skip, exclude = browse_query.place_in_history(paging.cursor)
        repository_call = await self.repository_calls.open(call)

        def build_request() -> browse.ListCommitsRequest:
            return browse.ListCommitsRequest(
                repository_call.message, revision, exclude, path, first_parent, skip, paging.limit
            )

        found = await repository_call.ask(READ, browse.HISTORY, build_request)
        listed = skip + len(found.commits)
        cursor = browse_query.history_cursor(found.tip, listed, found.excluded) if found.has_more else None
        return browse_responses.json(
            call.request, Page(list(map(browse_responses.commit, found.commits)), cursor)
        )

    async def _tree(self, call: ApiCall[None], query: Query) -> web.Response:
        paging = Paging.of(call.request)
        path = query.path()
        recursive = query.flag("recursive")
        start = browse_query.place_in_tree(paging.cursor) if paging.cursor else None
        repository_call = await self.repository_calls.open(call)

        def build_request() -> browse.ListTreeRequest:
            return browse.ListTreeRequest(
                repository_call.message, query.revision(), path, recursive, paging.limit, start
            )

        found = await repository_call.ask(READ, browse.TREE, build_request)
        entries = [browse_responses.entry(path, each) for each in found.entries]
        cursor = browse_query.tree_cursor(found.next) if found.next else None
        return browse_responses.json(call.request, models.Tree(found.oid.decode(), entries, cursor))

    async def _compare(self, call: ApiCall[None], query: Query) -> web.Response:
        base = query.values.get("base")
        head = query.required("head")
        path = query.path()
        direct, with_patch = query.flag("direct"), query.flag("patch", default=True)
        other = query.values.get("head_repository")
        repository_call = await self.repository_calls.open(call, None if other is None else shown(other)[0])

        def build_request() -> browse.CompareRequest:
            source = repository_call.other_message
            return browse.CompareRequest(
                repository_call.message, base, head, source, path, direct, with_patch
            )

        found = await repository_call.ask(READ, browse.COMPARE, build_request)
        return browse_responses.json(
            call.request, await blocking(browse_responses.comparison, found, with_patch)
        )


def _read(
    suffix: str,
    name: str,
    summary: str,
    handler: Callable[[ApiCall[None], Query], Awaitable[web.StreamResponse]],
    response: object,
    parameters: Mapping[str, str | Parameter],
    **rest: Any,
) -> Endpoint:
    names = [*parameters, *(("limit", "cursor") if rest.get("paged") else ())]
    return Endpoint(
        "GET",
        f"/repositories/{{repo}}/{suffix}",
        name=name,
        summary=summary,
        handler=lambda call: handler(call, Query.of(call.request, names)),
        needs="read",
        response=response,
        query=parameters,
        has_etag=True,
        **rest,
    )
