"""The endpoints that read a repository's refs, commits, trees and files."""

from dataclasses import dataclass
from itertools import zip_longest
from typing import get_args

from aiohttp import web

from millpond.cluster.api import browse as models
from millpond.cluster.api.json_bytes import shown
from millpond.cluster.api.models import Page
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc import browse
from millpond.cluster.runtime.threads import blocking
from millpond.router.api import browse_query, browse_responses
from millpond.router.api.browse_downloads import ARCHIVES, Downloads
from millpond.router.api.browse_endpoint import (
    FLAG,
    MATCHING,
    REVISION,
    affinity,
    read_endpoint,
    revision_in_path,
)
from millpond.router.api.browse_query import Query
from millpond.router.fleet.failover import READ
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.rest.codec import Paging
from millpond.router.rest.endpoint import ApiCall, Endpoint, Parameter

_REF_ORDERS: tuple[browse.RefOrder, ...] = get_args(browse.RefOrder)


@dataclass(frozen=True)
class BrowseApi:
    """Any member of the repository's set may respond. Every response has an ETag."""

    repository_calls: RepositoryCalls

    def endpoints(self) -> list[Endpoint]:
        downloads = Downloads(self.repository_calls)
        return [
            read_endpoint(
                "refs",
                name="list_refs",
                summary="List its refs, by default in Git's order",
                handler=self._refs,
                response=Page[models.Ref],
                parameters={
                    "prefix": "What their full names begin with, such as `refs/heads/`.",
                    "contains": "Only the refs that have this revision in their history.",
                    "sort": Parameter("By name, or by the date of each tag or commit.", _REF_ORDERS),
                    "commit": Parameter("Give each ref with the commit that it leads to.", FLAG),
                },
                paged=True,
            ),
            read_endpoint(
                "commits",
                name="list_commits",
                summary="List a revision's history, as `git log` does",
                handler=self._history,
                response=Page[models.Commit],
                parameters={
                    "revision": REVISION,
                    "path": "Only the commits that changed this file or folder.",
                    "exclude": "A revision whose own history is left out.",
                    "first_parent": Parameter("Follow only the first parent of each merge.", FLAG),
                    "follow": Parameter("Follow the file at `path` across renames.", FLAG),
                    "author": "Only the commits that have this text in the author's name and address.",
                    "committer": "Likewise, for the committer.",
                    "message": "Only the commits that have this text in a line of the message.",
                    **MATCHING,
                    "since": "Only the commits with this committer's date or a later one, in RFC 3339.",
                    "until": "Likewise, or an earlier one.",
                },
                paged=True,
            ),
            read_endpoint(
                "commits/{revision}",
                name="get_commit",
                summary="Show one commit",
                handler=self._commit,
                response=models.Commit,
                parameters={},
            ),
            read_endpoint(
                "tree",
                name="list_tree",
                summary="List a folder",
                handler=self._tree,
                response=models.Tree,
                parameters={
                    "revision": REVISION,
                    "path": "The folder. By default the root.",
                    "recursive": Parameter("Also list what is in its folders.", FLAG),
                    "last_commit": Parameter("Give each entry with the commit that last changed it.", FLAG),
                },
                paged=True,
            ),
            read_endpoint(
                "raw",
                name="read_file",
                summary="Download a file, or with a Range header part of it",
                handler=downloads.raw,
                takes_ranges=True,
                response=bytes,
                parameters={
                    "revision": REVISION,
                    "path": "The file. It is left out if the revision is a blob's id.",
                    "lfs": Parameter("If the file is a Git LFS pointer, send its object.", FLAG),
                },
            ),
            read_endpoint(
                "compare",
                name="compare",
                summary="Compare two revisions",
                handler=self._compare,
                response=models.Comparison,
                parameters={
                    "base": "A revision. By default the head's first parent.",
                    "head": Parameter("The revision whose changes are shown.", required=True),
                    "head_repository": "The fork that has the head, by id or path.",
                    "path": "Only the changes to this file or folder.",
                    "direct": Parameter(
                        "Show the changes since the base, and not since the merge base.", FLAG
                    ),
                    "patch": Parameter("With false, the patch is left out.", FLAG),
                },
            ),
            read_endpoint(
                "archive",
                name="download_archive",
                summary="Download a commit's files as an archive",
                handler=downloads.archive,
                response=bytes,
                parameters={
                    "revision": REVISION,
                    "format": Parameter("By default tar.gz.", tuple(ARCHIVES)),
                    "path": "Only this file or folder.",
                    "prefix": "The top folder. By default the archive's name, and if empty none.",
                    "lfs": Parameter("Put each Git LFS object in place of its pointer.", FLAG),
                },
                media_types=tuple(ARCHIVES.values()),
            ),
        ]

    async def _refs(self, call: ApiCall[None], query: Query) -> web.Response:
        paging, prefix = Paging.of(call.request), query.values.get("prefix", b"")
        if "contains" in query.values or query.choice("sort", _REF_ORDERS) != "name" or query.flag("commit"):
            return await self._selected_refs(call, query, paging, prefix)
        after, repository_call = browse_query.after_ref(paging.cursor), await self.repository_calls.open(call)
        found = await repository_call.ask(
            READ,
            browse.REFS,
            lambda: browse.ListRefsRequest(repository_call.message, prefix, after, paging.limit),
        )
        cursor = browse_query.ref_cursor(found.refs[-1].name) if found.has_more else None
        return browse_responses.json(call.request, Page(list(map(browse_responses.ref, found.refs)), cursor))

    async def _selected_refs(
        self, call: ApiCall[None], query: Query, paging: Paging, prefix: bytes
    ) -> web.Response:
        order, with_commits = query.choice("sort", _REF_ORDERS), query.flag("commit")
        time, after, contains = 0, b"", query.values.get("contains")
        if paging.cursor:
            time, after, contains = browse_query.place_among_refs(paging.cursor)
        repository_call = await self.repository_calls.open(call)

        def build_request() -> browse.SelectRefsRequest:
            return browse.SelectRefsRequest(
                repository_call.message, prefix, after, paging.limit, contains, order, time, with_commits
            )

        found = await repository_call.ask(READ, browse.SELECTED_REFS, build_request, affinity(call, prefix))
        cursor = None
        if found.has_more:
            cursor = browse_query.selected_ref_cursor(
                found.refs[-1].time, found.refs[-1].ref.name, found.contained
            )
        refs = [browse_responses.ref(each.ref, each.commit) for each in found.refs]
        return browse_responses.json(call.request, Page(refs, cursor))

    async def _commit(self, call: ApiCall[None], _: Query) -> web.Response:
        revision = revision_in_path(call)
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
        wanted = _commit_filter(query)
        skip = 0
        exclude = query.values.get("exclude")
        if paging.cursor:
            revision, skip, exclude = browse_query.place_in_history(paging.cursor)
        repository_call = await self.repository_calls.open(call)

        fields = (revision, exclude, path, first_parent, skip, paging.limit)
        if wanted == browse.CommitFilter():
            found = await repository_call.ask(
                READ, browse.HISTORY, lambda: browse.ListCommitsRequest(repository_call.message, *fields)
            )
        else:
            found = await repository_call.ask(
                READ,
                browse.FILTERED_HISTORY,
                lambda: browse.FilterCommitsRequest(repository_call.message, *fields, wanted),
            )
        listed = skip + len(found.commits)
        cursor = browse_query.history_cursor(found.tip, listed, found.excluded) if found.has_more else None
        return browse_responses.json(
            call.request, Page(list(map(browse_responses.commit, found.commits)), cursor)
        )

    async def _tree(self, call: ApiCall[None], query: Query) -> web.Response:
        paging = Paging.of(call.request)
        path = query.path()
        recursive, with_commits = query.flag("recursive"), query.flag("last_commit")
        start = browse_query.place_in_tree(paging.cursor) if paging.cursor else None
        repository_call = await self.repository_calls.open(call)

        def build_request() -> browse.ListTreeRequest:
            return browse.ListTreeRequest(
                repository_call.message, query.revision(), path, recursive, paging.limit, start
            )

        if with_commits:
            both = await repository_call.ask(
                READ, browse.TREE_WITH_COMMITS, build_request, affinity(call, path)
            )
            found, commits = both.tree, both.commits
        else:
            found, commits = await repository_call.ask(READ, browse.TREE, build_request), []
        entries = [browse_responses.entry(path, *each) for each in zip_longest(found.entries, commits)]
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


def _commit_filter(query: Query) -> browse.CommitFilter:
    if (follows_renames := query.flag("follow")) and not query.path():
        raise InvalidRequest("follow=true needs the 'path' of a file")
    return browse.CommitFilter(
        query.text("author"),
        query.text("committer"),
        query.text("message"),
        query.matching(),
        query.time("since"),
        query.time("until"),
        follows_renames,
    )
