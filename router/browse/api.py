"""The routes that read a repository's refs, commits, trees and files."""

import hashlib
import zlib
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote_to_bytes

import msgspec
from aiohttp import web

from millpond.cluster.rpc import browse
from millpond.cluster.text import as_bytes, shown
from millpond.cluster.threads import blocking
from millpond.router.api.codec import Paging
from millpond.router.api.endpoint import Call, Endpoint, Parameter
from millpond.router.api.models import Page
from millpond.router.api.passage import Passages
from millpond.router.browse import answers, models, query
from millpond.router.browse.query import Query
from millpond.router.fleet.failover import READ

_ARCHIVES: dict[browse.ArchiveFormat, str] = {"tar.gz": "application/gzip", "zip": "application/zip"}
_RAW = "application/octet-stream"
_FLAG = ("true", "false")
_REVISION = "A branch, a tag, a full ref name or an object id, with any `~n` and `^n`. By default HEAD."


@dataclass(frozen=True)
class BrowseApi:
    passages: Passages

    def endpoints(self) -> list[Endpoint]:
        return [
            _read(
                "refs",
                "list_refs",
                "List its refs, in Git's order",
                self._refs,
                Page[models.Ref],
                {"prefix": "What their full names begin with, such as `refs/heads/`."},
                paged=True,
            ),
            _read(
                "commits",
                "list_commits",
                "List a revision's history, as `git log` does",
                self._history,
                Page[models.Commit],
                {
                    "revision": _REVISION,
                    "path": "Only the commits that changed this file or folder.",
                    "exclude": "A revision whose own history is left out.",
                    "first_parent": Parameter("Follow only the first parent of each merge.", _FLAG),
                },
                paged=True,
            ),
            _read("commits/{revision}", "get_commit", "Show one commit", self._commit, models.Commit, {}),
            _read(
                "tree",
                "list_tree",
                "List a folder",
                self._tree,
                models.Tree,
                {
                    "revision": _REVISION,
                    "path": "The folder. By default the root.",
                    "recursive": Parameter("Also list what is in its folders.", _FLAG),
                },
                paged=True,
            ),
            _read(
                "raw",
                "read_file",
                "Download a file",
                self._raw,
                bytes,
                {"revision": _REVISION, "path": "The file. It is left out if the revision is a blob's id."},
            ),
            _read(
                "compare",
                "compare",
                "Compare two revisions",
                self._compare,
                models.Comparison,
                {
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
                "download_archive",
                "Download a commit's files as an archive",
                self._archive,
                bytes,
                {
                    "revision": _REVISION,
                    "format": Parameter("By default tar.gz.", tuple(_ARCHIVES)),
                    "path": "Only this file or folder.",
                    "prefix": "The top folder. By default the archive's name, and if empty none.",
                },
                media_types=tuple(_ARCHIVES.values()),
            ),
        ]

    async def _refs(self, call: Call[None], given: Query) -> web.Response:
        paging, prefix = Paging.of(call.request), given.values.get("prefix", b"")
        after, passage = query.after_ref(paging.cursor), await self.passages.open(call)
        found = await passage.ask(
            READ, browse.REFS, lambda: browse.RefsQuestion(passage.message, prefix, after, paging.limit)
        )
        cursor = query.ref_cursor(found.refs[-1].name) if found.has_more else None
        return answers.json(call.request, Page(list(map(answers.ref, found.refs)), cursor))

    async def _commit(self, call: Call[None], _: Query) -> web.Response:
        revision = unquote_to_bytes(as_bytes(call.request.rel_url.raw_parts[-1]))
        passage = await self.passages.open(call)
        found = await passage.ask(
            READ, browse.COMMIT, lambda: browse.CommitQuestion(passage.message, revision)
        )
        return answers.json(call.request, answers.commit(found))

    async def _history(self, call: Call[None], given: Query) -> web.Response:
        paging, path, first_parent = Paging.of(call.request), given.path(), given.flag("first_parent")
        revision, skip, exclude = given.revision(), 0, given.values.get("exclude")
        if paging.cursor:
            revision, skip, exclude = query.place_in_history(paging.cursor)
        passage = await self.passages.open(call)

        def question() -> browse.HistoryQuestion:
            route, limit = passage.message, paging.limit
            return browse.HistoryQuestion(route, revision, exclude, path, first_parent, skip, limit)

        found = await passage.ask(READ, browse.HISTORY, question)
        listed = skip + len(found.commits)
        cursor = query.history_cursor(found.tip, listed, found.excluded) if found.has_more else None
        return answers.json(call.request, Page(list(map(answers.commit, found.commits)), cursor))

    async def _tree(self, call: Call[None], given: Query) -> web.Response:
        paging, path, recursive = Paging.of(call.request), given.path(), given.flag("recursive")
        start = query.place_in_tree(paging.cursor) if paging.cursor else None
        passage = await self.passages.open(call)

        def question() -> browse.TreeQuestion:
            return browse.TreeQuestion(
                passage.message, given.revision(), path, recursive, paging.limit, start
            )

        found = await passage.ask(READ, browse.TREE, question)
        entries = [answers.entry(path, each) for each in found.entries]
        cursor = query.tree_cursor(found.next) if found.next else None
        return answers.json(call.request, models.Tree(found.oid.decode(), entries, cursor))

    async def _compare(self, call: Call[None], given: Query) -> web.Response:
        base, head, path = given.values.get("base"), given.required("head"), given.path()
        direct, with_patch = given.flag("direct"), given.flag("patch", default=True)
        other = given.values.get("head_repository")
        passage = await self.passages.open(call, None if other is None else shown(other)[0])

        def question() -> browse.CompareQuestion:
            source = passage.other_message
            return browse.CompareQuestion(passage.message, base, head, source, path, direct, with_patch)

        found = await passage.ask(READ, browse.COMPARE, question)
        return answers.json(call.request, await blocking(answers.comparison, found, with_patch))

    async def _raw(self, call: Call[None], given: Query) -> web.StreamResponse:
        path, passage = given.path(), await self.passages.open(call)
        file = await passage.ask(
            READ, browse.FILE, lambda: browse.PathQuestion(passage.message, given.revision(), path)
        )
        headers = answers.tagged(file.oid.decode())
        if (known := answers.unless_known(call.request, headers)) is not None:
            return known
        headers |= answers.inert(path.rpartition(b"/")[2] or file.oid, _RAW)
        if file.content is not None:
            return web.Response(body=file.content, headers=headers)
        return await passage.download(
            call.request,
            headers | {"Content-Length": str(file.size)},
            browse.BLOB,
            lambda: browse.BlobQuestion(passage.message, file.oid),
            zlib.crc32(file.oid),
        )

    async def _archive(self, call: Call[None], given: Query) -> web.StreamResponse:
        kind, path, folder = given.choice("format", tuple(_ARCHIVES)), given.path(), given.path("prefix", 255)
        passage = await self.passages.open(call)
        found = await passage.ask(
            READ, browse.ARCHIVABLE, lambda: browse.PathQuestion(passage.message, given.revision(), path)
        )
        name = b"%b-%b" % (call.repository.path.rpartition("/")[2][:200].encode(), found.commit[:12])
        folder = folder if "prefix" in given.values else name
        prefix = folder and folder + b"/"
        # Weak, because another release of git may compress the same files differently.
        digest = hashlib.sha256(msgspec.msgpack.encode([found, kind, path, prefix])).hexdigest()
        headers = answers.tagged(digest[:32], weak=True)
        if (known := answers.unless_known(call.request, headers)) is not None:
            return known
        return await passage.download(
            call.request,
            headers | answers.inert(b"%b.%b" % (name, kind.encode()), _ARCHIVES[kind]),
            browse.ARCHIVE,
            lambda: browse.ArchiveQuestion(passage.message, found.source, path, prefix, kind),
            zlib.crc32(found.commit),
        )


def _read(
    route: str,
    name: str,
    summary: str,
    handler: Callable[[Call[None], Query], Awaitable[web.StreamResponse]],
    answer: object,
    parameters: Mapping[str, str | Parameter],
    **rest: Any,
) -> Endpoint:
    names = [*parameters, *(("limit", "cursor") if rest.get("paged") else ())]
    return Endpoint(
        "GET",
        f"/repositories/{{repo}}/{route}",
        name,
        summary,
        lambda call: handler(call, Query.of(call.request, names)),
        "read",
        answer,
        query=parameters,
        has_etag=True,
        **rest,
    )
