"""Asks a repository's pre-receive check about a change of refs."""

import time
from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import dataclass
from itertools import islice

import msgspec
import structlog

from millpond.cluster.api import pre_receive as wire
from millpond.cluster.api.json_bytes import shown
from millpond.cluster.api.targets import CallFailed, Target, new_session
from millpond.cluster.git.push import RefCommand
from millpond.cluster.rpc.signing import CLOCK_TOLERANCE
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.security import short_tokens
from millpond.cluster.state.records import Repository
from millpond.cluster.state.rejections import by_rule
from millpond.node.context import SetContext
from millpond.node.writes import new_commits
from millpond.node.writes.incoming_objects import IncomingObjects
from millpond.node.writes.new_commits import Walk

log = structlog.get_logger()

RULE = "the pre-receive check"
_MAX_COMMITS = 1000
_MAX_FIELD = 4096
_FIELDS = ("%H", "%P", "%an", "%ae", "%aI", "%cn", "%ce", "%cI", "%B")


@dataclass(frozen=True)
class Sender:
    """Who makes a change, as the check is told."""

    request_id: str
    actor: str
    via: str
    options: Sequence[bytes] = ()


@dataclass(frozen=True)
class Verdicts:
    refusals: dict[bytes, str]
    notice: str = ""


@dataclass(frozen=True)
class PreReceiveCall:
    context: SetContext
    record: Repository
    sender: Sender
    objects: IncomingObjects

    async def new_commits(self, walks: Sequence[Walk]) -> list[wire.NewCommit]:
        """The newest, and one more than is sent."""
        newest = (
            commit for walk in walks for commit in islice(reversed(list(walk.parents)), _MAX_COMMITS + 1)
        )
        commits = await blocking(lambda: list(dict.fromkeys(newest))[: _MAX_COMMITS + 1])
        async with aclosing(new_commits.described(self.objects, commits, _FIELDS, _MAX_FIELD)) as batches:
            return [_commit(fields) async for batch in batches for fields in batch]

    async def ask(self, commands: Sequence[RefCommand], commits: list[wire.NewCommit]) -> Verdicts:
        """Anything but a verdict in time refuses every ref."""
        with self.context.incoming.readable(self.objects.packs) as incoming:
            check = self.record.rules.pre_receive
            assert check is not None
            expires_at = int(time.time() + check.timeout) + CLOCK_TOLERANCE
            claims = short_tokens.CheckClaims(self.record.label, expires_at, incoming.storage_id, incoming.id)
            body = await blocking(
                self._body, commands, commits, short_tokens.sign(self.context.secret, claims)
            )
            try:
                answer = await self._post(check.target, body, check.timeout)
            except CallFailed as failure:
                log.warning("a pre-receive check failed", repository=self.record.label, why=str(failure))
                return Verdicts({command.name: by_rule(RULE, str(failure)) for command in commands})

        def refusals() -> dict[bytes, str]:
            reasons = ((name, answer.refusal_of(shown(name)[0])) for name, _, _ in commands)
            return {name: by_rule(RULE, reason) for name, reason in reasons if reason}

        return Verdicts(await blocking(refusals), answer.notice)

    def _body(self, commands: Sequence[RefCommand], commits: list[wire.NewCommit], token: str) -> bytes:
        question = wire.Question(
            id=self.sender.request_id,
            repository_id=self.record.id,
            repository=self.record.label,
            actor=self.sender.actor,
            via=self.sender.via,
            push_options=[shown(each)[0] for each in self.sender.options],
            updates=[wire.Update(*shown(name), _id(old), _id(new)) for name, old, new in commands],
            commits=commits[:_MAX_COMMITS],
            commits_truncated=len(commits) > _MAX_COMMITS,
            token=token,
        )
        return msgspec.json.encode(question)

    async def _post(self, sealed: bytes, body: bytes, timeout: float) -> wire.Answer:
        if (target := Target.unseal(self.context.secret, sealed)) is None:
            raise CallFailed("its address was sealed with another cluster secret; an admin must set it again")
        answer = bytearray()
        async with (
            new_session() as session,
            target.post(session, self.sender.request_id, body, timeout) as response,
        ):
            async for chunk in response.content.iter_any():
                answer += chunk
                if len(answer) > wire.MAX_ANSWER:
                    raise CallFailed("its answer is too long")
        try:
            return await blocking(wire.Answer.parse, bytes(answer))
        except ValueError as error:
            raise CallFailed(str(error)) from None


def _id(oid: bytes | None) -> str | None:
    return oid.decode() if oid else None


def _commit(fields: Sequence[bytes]) -> wire.NewCommit:
    oid, parents, *people, message = (each[:_MAX_FIELD].decode(errors="replace") for each in fields)
    author, committer = (
        wire.Person(name, email, date or None) for name, email, date in (people[:3], people[3:])
    )
    whole = [parent for parent in parents.split() if len(parent) == len(oid)]
    return wire.NewCommit(oid, whole, author, committer, message, max(map(len, fields)) > _MAX_FIELD)
