"""The endpoints that read many commits or files at once, an annotated tag, and a commit's signature."""

from dataclasses import dataclass

from aiohttp import web

from millpond.cluster.api import browse as models
from millpond.cluster.api.json_bytes import given
from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.cluster.rpc import browse
from millpond.cluster.runtime.threads import blocking
from millpond.router.api import browse_query, browse_responses
from millpond.router.api.browse_endpoint import REVISION, read_endpoint, revision_in_path
from millpond.router.api.browse_query import Query
from millpond.router.fleet.failover import READ
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.rest.endpoint import ApiCall, Endpoint

# The request to the node must stay small enough for it to read, whatever max_json_size is.
_MAX_NAMES = 1024 * 1024


@dataclass(frozen=True)
class ObjectsApi:
    repository_calls: RepositoryCalls

    def endpoints(self) -> list[Endpoint]:
        return [
            Endpoint(
                "POST",
                "/repositories/{repo}/batch-commits",
                name="read_commits",
                summary="Show many commits",
                handler=self._commits,
                needs="read",
                is_browsing=True,
                body=models.ReadCommits,
                response=models.Batch[models.Commit],
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/batch-files",
                name="read_files",
                summary="Read many small files",
                handler=self._files,
                needs="read",
                is_browsing=True,
                body=models.ReadFiles,
                response=models.Batch[models.FileContent],
            ),
            read_endpoint(
                "tags/{revision}",
                name="get_tag",
                summary="Show an annotated tag",
                handler=self._tag,
                response=models.Tag,
                parameters={},
            ),
            read_endpoint(
                "signature",
                name="get_signature",
                summary="Show a commit's signature, and the text that it signs",
                handler=self._signature,
                response=models.CommitSignature,
                parameters={"revision": REVISION},
            ),
        ]

    async def _commits(self, call: ApiCall[models.ReadCommits]) -> models.Batch[models.Commit]:
        if (revisions := call.body.revisions_base64) is None:
            if call.body.revisions is None:
                raise InvalidRequest("the field 'revisions' is required, or else 'revisions_base64'")
            revisions = [each.encode() for each in call.body.revisions]
        _require_few_bytes(sum(map(len, revisions)))
        repository_call = await self.repository_calls.open(call)
        found = await repository_call.ask(
            READ, browse.COMMITS, lambda: browse.FindCommitsRequest(repository_call.message, revisions)
        )
        commits = [browse_responses.commit(each) if each else None for each in found.commits]
        return models.Batch(commits, len(commits) < len(revisions))

    async def _files(self, call: ApiCall[models.ReadFiles]) -> models.Batch[models.FileContent]:
        files = [
            (
                given("revision", each.revision, each.revision_base64),
                browse_query.checked_path(f"files[{at}].path", given("path", each.path, each.path_base64)),
            )
            for at, each in enumerate(call.body.files)
        ]
        _require_few_bytes(sum(len(revision) + len(path) for revision, path in files))
        repository_call = await self.repository_calls.open(call)
        found = await repository_call.ask(
            READ,
            browse.FILES,
            lambda: browse.FindFilesRequest(repository_call.message, files, call.body.max_size),
        )

        def batch() -> models.Batch[models.FileContent]:
            pairs = zip(files, found.files, strict=False)
            items = [browse_responses.file(path, each) if each else None for (_, path), each in pairs]
            return models.Batch(items, len(items) < len(files))

        return await blocking(batch)

    async def _tag(self, call: ApiCall[None], _: Query) -> web.Response:
        name, repository_call = revision_in_path(call), await self.repository_calls.open(call)
        found = await repository_call.ask(
            READ, browse.TAG, lambda: browse.FindCommitRequest(repository_call.message, name)
        )
        return browse_responses.json(call.request, browse_responses.tag(found))

    async def _signature(self, call: ApiCall[None], query: Query) -> web.Response:
        repository_call = await self.repository_calls.open(call)
        found = await repository_call.ask(
            READ,
            browse.SIGNATURE,
            lambda: browse.FindCommitRequest(repository_call.message, query.revision()),
        )
        signature = browse_responses.signature(found.signed)
        return browse_responses.json(call.request, models.CommitSignature(found.commit.decode(), signature))


def _require_few_bytes(size: int) -> None:
    if size > _MAX_NAMES:
        raise TooLarge("the revisions and paths of one call may have 1 MiB together; ask for fewer")
