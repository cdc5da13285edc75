"""The endpoints that look inside a revision's files: blame, and the searches of contents and of paths."""

from dataclasses import dataclass

from aiohttp import web

from millpond.cluster.api import browse as models
from millpond.cluster.api.models import Page
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc import browse
from millpond.router.api import browse_query, browse_responses
from millpond.router.api.browse_endpoint import IGNORE_CASE, MATCHING, REVISION, affinity, read_endpoint
from millpond.router.api.browse_query import Query
from millpond.router.fleet.failover import READ
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.rest.codec import Paging
from millpond.router.rest.endpoint import ApiCall, Endpoint, PageSizes, Parameter

# A page that shows a file needs all of its runs.
_RUNS = PageSizes(default=10_000, most=10_000)


@dataclass(frozen=True)
class SearchApi:
    repository_calls: RepositoryCalls

    def endpoints(self) -> list[Endpoint]:
        return [
            read_endpoint(
                "blame",
                name="blame",
                summary="List the commits that last changed a file's lines",
                handler=self._blame,
                response=Page[models.BlameRun],
                parameters={
                    "revision": REVISION,
                    "path": Parameter("The file.", required=True),
                    "first_line": "Counted from 1, which is the default.",
                    "last_line": "By default, and at most, the file's last.",
                },
                paged=True,
                page_sizes=_RUNS,
            ),
            read_endpoint(
                "search",
                name="search",
                summary="List the lines that have a text, as `git grep` does",
                handler=self._search,
                response=Page[models.SearchMatch],
                parameters={
                    "revision": REVISION,
                    "query": Parameter("The text to look for.", required=True),
                    "path": "Only in this file or folder.",
                    **MATCHING,
                },
                paged=True,
            ),
            read_endpoint(
                "search-paths",
                name="search_paths",
                summary="List the files that have a text in their path",
                handler=self._search_paths,
                response=Page[models.TreeEntry],
                parameters={
                    "revision": REVISION,
                    "query": Parameter("The text to look for.", required=True),
                    "path": "Only in this folder.",
                    "ignore_case": IGNORE_CASE,
                },
                paged=True,
            ),
        ]

    async def _blame(self, call: ApiCall[None], query: Query) -> web.Response:
        paging, path = Paging.of(call.request, _RUNS), query.path()
        first, last = query.line("first_line") or 1, query.line("last_line")
        if not path:
            raise InvalidRequest("the parameter 'path' is required")
        if last and last < first:
            raise InvalidRequest(f"last_line is {last}, which is before first_line, {first}")
        revision, skip = _place(query, paging)
        repository_call = await self.repository_calls.open(call)

        def build_request() -> browse.BlameRequest:
            return browse.BlameRequest(
                repository_call.message, revision, path, first, last, skip, paging.limit
            )

        found = await repository_call.ask(READ, browse.BLAME, build_request, affinity(call, path))
        cursor = browse_query.list_cursor(found.tip, skip + len(found.runs)) if found.has_more else None
        return browse_responses.json(call.request, Page(list(map(browse_responses.run, found.runs)), cursor))

    async def _search(self, call: ApiCall[None], query: Query) -> web.Response:
        paging, path, matching = Paging.of(call.request), query.path(), query.matching()
        text = query.text("query") or query.required("query")
        revision, skip = _place(query, paging)
        repository_call = await self.repository_calls.open(call)

        def build_request() -> browse.SearchRequest:
            return browse.SearchRequest(
                repository_call.message, revision, path, text, matching, skip, paging.limit
            )

        found = await repository_call.ask(READ, browse.SEARCH, build_request, affinity(call, text))
        cursor = browse_query.list_cursor(found.root, skip + len(found.matches)) if found.has_more else None
        return browse_responses.json(
            call.request, Page(list(map(browse_responses.match, found.matches)), cursor)
        )

    async def _search_paths(self, call: ApiCall[None], query: Query) -> web.Response:
        paging, path = Paging.of(call.request), query.path()
        text, ignores_case = query.required("query"), query.flag("ignore_case")
        start = browse_query.place_in_tree(paging.cursor) if paging.cursor else None
        repository_call = await self.repository_calls.open(call)

        def build_request() -> browse.SearchPathsRequest:
            return browse.SearchPathsRequest(
                repository_call.message, query.revision(), path, True, paging.limit, start, text, ignores_case
            )

        found = await repository_call.ask(READ, browse.SEARCH_PATHS, build_request)
        entries = [browse_responses.entry(path, each) for each in found.entries]
        cursor = browse_query.tree_cursor(found.next) if found.next else None
        return browse_responses.json(call.request, Page(entries, cursor))


def _place(query: Query, paging: Paging) -> tuple[bytes, int]:
    return browse_query.place_in_list(paging.cursor) if paging.cursor else (query.revision(), 0)
