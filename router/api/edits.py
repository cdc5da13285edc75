"""The endpoints that write to a repository without a push: ref transactions, commits, fetches and tags."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import msgspec

from millpond.cluster.api import edits as models
from millpond.cluster.api.json_bytes import given
from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import Conflict, InvalidRequest, TooLarge, UpgradePending
from millpond.cluster.rpc import edits
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT
from millpond.cluster.rpc.messages import Message
from millpond.cluster.runtime.threads import blocking
from millpond.router.api import edit_validation
from millpond.router.fleet.failover import RequestKind
from millpond.router.proxy.repository_call import RepositoryCall, RepositoryCalls
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint

_WRITE = RequestKind(
    writes=True,
    problem="cannot take writes",
    unchanged="Nothing was changed",
    unknown="The change may have been made; a repeat with the same Idempotency-Key settles it.",
)
# A node accepts messages of up to 16 MiB, whatever max_json_size lets in.
_MAX_MESSAGE = 15 * 1024 * 1024


@dataclass(frozen=True)
class EditApi:
    """Checks what needs no repository. The set's leader checks the rest, as it does for a push."""

    repository_calls: RepositoryCalls

    def endpoints(self) -> list[Endpoint]:
        """None is audited: like a push, each is recorded in the repository's events."""
        return [
            Endpoint(
                "POST",
                "/repositories/{repo}/refs",
                name="update_refs",
                summary="Change refs, all together or not at all",
                handler=self._update_refs,
                needs="write",
                response=models.RefsUpdated,
                body=models.UpdateRefs,
                repeatable=True,
                is_audited=False,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/commits",
                name="create_commit",
                summary="Commit file changes onto a branch",
                handler=self._commit,
                needs="write",
                response=models.CommitCreated,
                body=models.CreateCommit,
                status=201,
                repeatable=True,
                is_audited=False,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/fetches",
                name="create_fetch",
                summary="Point a ref at a commit of another repository of its network or family",
                handler=self._fetch,
                needs="write",
                response=models.FetchMade,
                body=models.CreateFetch,
                repeatable=True,
                is_audited=False,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/tags",
                name="create_tag",
                summary="Make an annotated tag",
                handler=self._tag,
                needs="write",
                response=models.TagCreated,
                body=models.CreateTag,
                status=201,
                repeatable=True,
                is_audited=False,
            ),
        ]

    async def _update_refs(self, call: ApiCall[models.UpdateRefs]) -> models.RefsUpdated:
        options = edit_validation.push_options(call.body.push_options)
        commands = await blocking(edit_validation.commands, call.body.updates)
        repository_call = await self.repository_calls.open(call)
        response = await write(
            call,
            repository_call,
            edits.UPDATE_REFS,
            lambda: edits.RefsRequest(repository_call.message, options, commands),
        )
        return models.RefsUpdated(response.count)

    async def _commit(self, call: ApiCall[models.CreateCommit]) -> models.CommitCreated:
        body = call.body
        options, ref = edit_validation.push_options(body.push_options), edit_validation.branch(body)
        parent = edit_validation.object_id("parent", body.parent)
        header = edit_validation.header(
            body, given("message", body.message, body.message_base64), datetime.now(UTC)
        )
        if not (body.changes or body.allow_empty):
            raise InvalidRequest("'changes' cannot be empty, unless 'allow_empty' is true")
        changes = await blocking(edit_validation.changes, body.changes)
        repository_call = await self.repository_calls.open(call)

        def build_request() -> edits.CommitRequest:
            return edits.CommitRequest(
                repository_call.message,
                options,
                ref,
                parent,
                body.new_branch,
                header,
                changes,
                body.allow_empty,
            )

        try:
            made = await write(call, repository_call, edits.COMMIT, build_request)
        except Conflict as refusal:
            if str(refusal) != edits.NOTHING_TO_COMMIT:
                raise
            if not body.allow_empty:
                raise Conflict(f"{refusal}; to make an empty one, set 'allow_empty'") from None
            raise UpgradePending(
                f"the leader of {call.repository.path} cannot make an empty commit until it is upgraded"
            ) from None
        return models.CommitCreated(made.commit.decode(), made.tree.decode())

    async def _fetch(self, call: ApiCall[models.CreateFetch]) -> models.FetchMade:
        body = call.body
        options = edit_validation.push_options(body.push_options)
        ref = edit_validation.ref("ref", body.ref, body.ref_base64)
        revision = given("revision", body.revision, body.revision_base64)
        old = None if body.old is msgspec.UNSET else edit_validation.object_id("old", body.old)
        checks_old = body.old is not msgspec.UNSET
        repository_call = await self.repository_calls.open(call, body.source_repository)

        def build_request() -> edits.FetchRequest:
            route, source = repository_call.message, repository_call.other_message
            return edits.FetchRequest(route, options, ref, checks_old, old, source, revision, body.force)

        fetched = await write(call, repository_call, edits.FETCH, build_request)
        return models.FetchMade(fetched.old.decode() if fetched.old else None, fetched.new.decode())

    async def _tag(self, call: ApiCall[models.CreateTag]) -> models.TagCreated:
        body = call.body
        options, ref = edit_validation.push_options(body.push_options), edit_validation.tag(body)
        revision = given("revision", body.revision, body.revision_base64)
        message = edit_validation.message(given("message", body.message, body.message_base64))
        tagger = edit_validation.identity("tagger", body.tagger, datetime.now(UTC))
        repository_call = await self.repository_calls.open(call)
        made = await write(
            call,
            repository_call,
            edits.TAG,
            lambda: edits.TagRequest(repository_call.message, options, ref, revision, tagger, message),
        )
        return models.TagCreated(made.tag.decode(), made.target.decode())


async def write(
    call: ApiCall[Any],
    repository_call: RepositoryCall,
    rpc_call: Call[RequestT, ResponseT],
    build_request: Callable[[], RequestT],
) -> ResponseT:
    if idempotency_hash := codec.idempotency_hash(call):
        repository_call.request_id = hashlib.sha256(rpc_call.path.encode() + idempotency_hash).hexdigest()[
            :32
        ]
    require_sendable(build_request())
    return await repository_call.ask(_WRITE, rpc_call, build_request)


def require_sendable(request: Message) -> None:
    if len(msgspec.msgpack.encode(request)) > _MAX_MESSAGE:
        raise TooLarge(f"one call may write at most {in_units(_MAX_MESSAGE)}; push what is larger with git")
