"""The rules that read a change's objects, and so may take long: push rules, and the pre-receive check."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import fault_in
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Rules
from millpond.cluster.state.rejections import by_rule
from millpond.node.context import SetContext
from millpond.node.replicas.applier import Version
from millpond.node.writes import new_commits
from millpond.node.writes.incoming_objects import IncomingObjects
from millpond.node.writes.pre_receive import PreReceiveCall, Sender
from millpond.node.writes.push_rules import PushRuleCheck

_NOT_CHECKED = by_rule("the repository's rules", "the ref changed while they were being checked")


class ObjectRules:
    """For one change. It remembers each verdict, so checking the change again costs no second call.

    `_verdicts` has a reason or None for each command that has been judged under `_rules`.
    """

    def __init__(self, context: SetContext, sender: Sender, slot_of: GitRequest | None = None) -> None:
        """`slot_of` is the request, if the change has a slot for pushes."""
        self._context, self._sender, self._slot_of = context, sender, slot_of
        self._rules: Rules | None = None
        self._verdicts: dict[RefCommand, str | None] = {}
        self.notice = ""
        """What the pre-receive check said to the user."""
        self.may_wait = True
        """While it is false, a command without a verdict is refused. That is for the holder of a lock."""

    async def refusals(
        self, before: Version, commands: Sequence[RefCommand], objects: IncomingObjects, *, atomic: bool
    ) -> Mapping[bytes, str]:
        if (rules := before.record.rules.without_secrets()) != self._rules:
            self._rules, self._verdicts, self.notice = rules, {}, ""
        if not rules.reads_objects:
            return {}
        # The others change nothing, or are refused for what they are.
        commands = await blocking(lambda: [each for each in commands if _could_change_its_ref(each, objects)])
        unjudged = await blocking(lambda: [each for each in commands if each not in self._verdicts])
        if unjudged and self.may_wait:
            refused = await self._judge(before, unjudged, objects, atomic)
            self._verdicts |= await blocking(lambda: {each: refused.get(each.name) for each in unjudged})
        return await blocking(
            lambda: {each.name: why for each in commands if (why := self._verdicts.get(each, _NOT_CHECKED))}
        )

    async def _judge(
        self, before: Version, commands: Sequence[RefCommand], objects: IncomingObjects, atomic: bool
    ) -> dict[bytes, str]:
        rules, timeout = before.record.rules, self._context.push_rule_timeout
        call = PreReceiveCall(self._context, before.record, self._sender, objects)
        try:
            async with asyncio.timeout(timeout):
                walks = await new_commits.walks(before, commands, objects)
                refused = await PushRuleCheck(before, objects).refusals(commands, walks)
                allowed = [each for each in commands if each.name not in refused]
                if not (rules.pre_receive and allowed) or (refused and atomic):
                    return refused
                commits = await call.new_commits(
                    await new_commits.walks(before, allowed, objects) if refused else walks
                )
        except (TimeoutError, new_commits.TooManyCommits) as error:
            is_slow = isinstance(error, TimeoutError)
            limit = (
                f"{timeout:g} s (push_rule_timeout)" if is_slow else f"{new_commits.MAX_COMMITS:,} commits"
            )
            why = by_rule("the repository's rules", f"checking them takes over {limit}; send less at a time")
            return dict.fromkeys((each.name for each in commands), why)
        async with self._waiting():
            verdicts = await call.ask(allowed, commits)
        self.notice = verdicts.notice
        return refused | verdicts.refusals

    @asynccontextmanager
    async def _waiting(self) -> AsyncIterator[None]:
        if (route := self._slot_of) is None:
            yield
            return
        admissions = self._context.admissions
        with admissions.pushes.lent(route.repository_id):
            async with admissions.checks.slot(route):
                yield


def _could_change_its_ref(command: RefCommand, objects: IncomingObjects) -> bool:
    name, old, new = command
    return old != new and not fault_in(name) and (new is None or new in objects.tips)
