"""The endpoints that write to a repository without a push: ref transactions, commits and merges."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import msgspec
from aiohttp import web

from millpond.cluster.api import edits as models
from millpond.cluster.api.json_bytes import given, shown
from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import Conflict, InvalidRequest, TooLarge, UpgradePending
from millpond.cluster.git.refnames import BRANCHES
from millpond.cluster.rpc import edits
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT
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
                "/repositories/{repo}/merges",
                name="create_merge",
                summary="Merge a revision into a branch",
                handler=self._merge,
                needs="write",
                response=models.MergeMade,
                body=models.CreateMerge,
                conflict=models.MergeRefused,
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

    async def _merge(self, call: ApiCall[models.CreateMerge]) -> models.MergeMade | web.Response:
        body = call.body
        options, ref = edit_validation.push_options(body.push_options), edit_validation.branch(body)
        tip = edit_validation.object_id("expected_tip", body.expected_tip)
        revision, header = given("revision", body.revision, body.revision_base64), None
        if body.strategy != "fast-forward-only" or body.author or body.committer:
            header = edit_validation.header(body, _merge_message(body, revision, ref), datetime.now(UTC))
        repository_call = await self.repository_calls.open(call, body.source_repository)

        def build_request() -> edits.MergeRequest:
            source = repository_call.other_message
            return edits.MergeRequest(
                repository_call.message, options, ref, tip, source, revision, body.strategy, header
            )

        outcome = (await write(call, repository_call, edits.MERGE, build_request)).outcome
        if isinstance(outcome, edits.Conflicted):
            error = edits.MergeConflict(outcome.message)
            paths = [models.ConflictingPath(*shown(path)) for path in outcome.paths]
            return codec.json_response(
                models.MergeRefused(error.detail, paths, outcome.truncated), error.status
            )
        return models.MergeMade(
            outcome.result, outcome.old.decode(), outcome.new.decode(), outcome.merged.decode()
        )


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
    if len(msgspec.msgpack.encode(build_request())) > _MAX_MESSAGE:
        raise TooLarge(f"one call may write at most {in_units(_MAX_MESSAGE)}; push what is larger with git")
    return await repository_call.ask(_WRITE, rpc_call, build_request)


def _merge_message(body: models.CreateMerge, revision: bytes, ref: bytes) -> bytes:
    if body.message is None and body.message_base64 is None:
        return b"Merge %b into %b" % (revision.replace(b"\0", b""), ref.removeprefix(BRANCHES))
    return given("message", body.message, body.message_base64)
