"""The endpoints that combine commits: merges, trial merges, cherry-picks and reverts."""

from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial

from aiohttp import web

from millpond.cluster.api import edits as models
from millpond.cluster.api.json_bytes import given, shown
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import BRANCHES
from millpond.cluster.rpc import edits
from millpond.router.api import edit_validation
from millpond.router.api.edits import require_sendable, write
from millpond.router.fleet.failover import READ
from millpond.router.proxy.repository_call import RepositoryCalls
from millpond.router.rest import codec
from millpond.router.rest.endpoint import ApiCall, Endpoint


@dataclass(frozen=True)
class MergeApi:
    """Checks what needs no repository. A node checks the rest."""

    repository_calls: RepositoryCalls

    def endpoints(self) -> list[Endpoint]:
        """None is audited: like a push, each change is recorded in the repository's events."""
        onto_a_branch = partial(
            Endpoint,
            "POST",
            needs="write",
            response=models.MergeMade,
            conflict=models.MergeRefused,
            repeatable=True,
            is_audited=False,
        )
        return [
            onto_a_branch(
                "/repositories/{repo}/merges",
                name="create_merge",
                summary="Merge, squash or rebase a revision into a branch",
                handler=self._merge,
                body=models.CreateMerge,
            ),
            onto_a_branch(
                "/repositories/{repo}/cherry-picks",
                name="create_cherry_pick",
                summary="Copy one commit's changes onto a branch",
                handler=self._pick,
                body=models.CreateCherryPick,
            ),
            onto_a_branch(
                "/repositories/{repo}/reverts",
                name="create_revert",
                summary="Undo one commit's changes on a branch",
                handler=self._pick,
                body=models.CreateRevert,
            ),
            Endpoint(
                "POST",
                "/repositories/{repo}/trial-merges",
                name="create_trial_merge",
                summary="Say whether a merge would succeed. With write access, keep its result under a ref",
                handler=self._try_merge,
                needs="read",
                needs_write_if=_keeps_result,
                response=models.TrialMerge,
                body=models.CreateTrialMerge,
                repeatable=True,
                is_audited=False,
            ),
        ]

    async def _merge(self, call: ApiCall[models.CreateMerge]) -> models.MergeMade | web.Response:
        body = call.body
        options, ref, tip, revision = _common_fields(body)
        header = _merge_header(body, ref, revision, is_stored=True)
        repository_call = await self.repository_calls.open(call, body.source_repository)

        def build_request() -> edits.MergeRequest:
            route, source = repository_call.message, repository_call.other_message
            return edits.MergeRequest(route, options, ref, tip, source, revision, body.strategy, header)

        rpc_call = edits.SQUASH_OR_REBASE if body.strategy in ("squash", "rebase") else edits.MERGE
        return _made_or_refused(await write(call, repository_call, rpc_call, build_request))

    async def _pick(self, call: ApiCall[models.CreateRevert]) -> models.MergeMade | web.Response:
        body = call.body
        options, ref, tip, revision = _common_fields(body)
        header = edit_validation.header(body, _given_message(body), datetime.now(UTC))
        action: edits.PickAction
        if isinstance(body, models.CreateCherryPick):
            action, rpc_call, other = "cherry-pick", edits.CHERRY_PICK, body.source_repository
        else:
            action, rpc_call, other = "revert", edits.REVERT, None
        repository_call = await self.repository_calls.open(call, other)

        def build_request() -> edits.PickRequest:
            route, source = repository_call.message, repository_call.other_message
            return edits.PickRequest(
                route, options, ref, tip, source, revision, action, body.mainline, header
            )

        return _made_or_refused(await write(call, repository_call, rpc_call, build_request))

    async def _try_merge(self, call: ApiCall[models.CreateTrialMerge]) -> models.TrialMerge:
        body, keep_ref = call.body, None
        options, ref, tip, revision = _common_fields(body)
        if _keeps_result(body):
            keep_ref = edit_validation.ref("keep_ref", body.keep_ref, body.keep_ref_base64)
            if keep_ref == ref:
                raise InvalidRequest("'keep_ref' cannot be the branch itself; make a merge instead")
        header = _merge_header(body, ref, revision, is_stored=keep_ref is not None)
        repository_call = await self.repository_calls.open(call, body.source_repository)

        def build_request() -> edits.TrialRequest:
            route, source = repository_call.message, repository_call.other_message
            return edits.TrialRequest(
                route, options, ref, tip, source, revision, body.strategy, header, keep_ref
            )

        if keep_ref:
            return _trial(await write(call, repository_call, edits.TRIAL_MERGE, build_request))
        require_sendable(build_request())
        return _trial(await repository_call.ask(READ, edits.TRIAL_MERGE, build_request))


def _keeps_result(body: models.CreateTrialMerge) -> bool:
    return body.keep_ref is not None or body.keep_ref_base64 is not None


def _common_fields(
    body: models.CreateMerge | models.CreateRevert,
) -> tuple[tuple[bytes, ...], bytes, bytes | None, bytes]:
    return (
        edit_validation.push_options(body.push_options),
        edit_validation.branch(body),
        edit_validation.object_id("expected_tip", body.expected_tip),
        given("revision", body.revision, body.revision_base64),
    )


def _merge_header(
    body: models.CreateMerge, ref: bytes, revision: bytes, *, is_stored: bool
) -> edits.CommitHeader | None:
    if not (body.author or body.committer or (is_stored and body.strategy != "fast-forward-only")):
        return None
    message = _given_message(body)
    if message is None and body.strategy != "squash":
        message = b"Merge %b into %b" % (revision.replace(b"\0", b""), ref.removeprefix(BRANCHES))
    return edit_validation.header(body, message, datetime.now(UTC))


def _given_message(body: models.CreateMerge | models.CreateRevert) -> bytes | None:
    if body.message is None and body.message_base64 is None:
        return None
    return given("message", body.message, body.message_base64)


def _made_or_refused(response: edits.MergeResponse) -> models.MergeMade | web.Response:
    outcome = response.outcome
    if isinstance(outcome, edits.Merged):
        return models.MergeMade(
            outcome.result, outcome.old.decode(), outcome.new.decode(), outcome.merged.decode()
        )
    error = edits.MergeConflict(outcome.message)
    refused = models.MergeRefused(error.detail, _conflicts(outcome), outcome.truncated, _text(outcome.commit))
    return codec.json_response(refused, error.status)


def _trial(trial: edits.Trial) -> models.TrialMerge:
    outcome = trial.outcome
    response = partial(models.TrialMerge, old=trial.ours.decode(), merged=trial.theirs.decode())
    if isinstance(outcome, edits.Mergeable):
        return response(
            mergeable=True, result=outcome.result, tree=outcome.tree.decode(), kept=_text(outcome.kept)
        )
    if isinstance(outcome, edits.Unmergeable):
        return response(mergeable=False, reason=outcome.message)
    return response(
        mergeable=False,
        reason=outcome.message,
        conflicts=_conflicts(outcome),
        truncated=outcome.truncated,
        commit=_text(outcome.commit),
    )


def _conflicts(report: edits.Conflicted) -> list[models.ConflictingPath]:
    sides = report.sides or [(None, None, None)] * len(report.paths)
    return [
        models.ConflictingPath(*shown(path), _side(base), _side(ours), _side(theirs))
        for path, (base, ours, theirs) in zip(report.paths, sides, strict=True)
    ]


def _side(side: edits.ConflictSide | None) -> models.ConflictSide | None:
    return (
        models.ConflictSide(*shown(side.path), side.mode, side.oid.decode(), side.found_in) if side else None
    )


def _text(oid: bytes | None) -> str | None:
    return oid.decode() if oid else None
