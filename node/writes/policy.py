"""The push rules. `check` is the one place that decides whether a change of refs is allowed.

Every push passes through it, whether git or the node itself has checked its pack. So does
every write through the API, every sync and catch-up, and the first refs of an import or a restore. The code
that builds their log entries takes a `PolicyResult`, which only `check` can make. Forks and moves do not come
here, because they copy refs that have already passed.

To add a rule, write a function like `_protected_refs` and list it in `RULES`. Keep in mind:

- A restore is an "install" too. A rule that refuses installs can keep an older backup from being restored.
- The API reports a refusal as 409, or as 403 if `rejections.by_rule` has made its reason.
- A small push has started no process so far. `IncomingObjects` starts one for most questions.
- Other writes to the repository wait while a rule looks at a sync. Slow rules belong in object_rules.py.

Whether a command fits the refs as they are now (its old id, its name) is not a matter of policy. That is
worked out afterwards and in log order, by ref_plan.py.
"""

import time
from collections.abc import Awaitable, Callable, Collection, Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.ref_patterns import matches
from millpond.cluster.git.refnames import TAGS
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import rejections
from millpond.cluster.state.records import NO_RULES, Protection, Repository
from millpond.cluster.state.rejections import require_writable
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.refs import RefTable
from millpond.node.replicas.applier import Version
from millpond.node.writes import push_rules
from millpond.node.writes.incoming_objects import IncomingObjects
from millpond.node.writes.object_rules import ObjectRules
from millpond.node.writes.ref_plan import RefPlan, plan_push

WriteKind = Literal["push", "api", "sync", "catch_up", "install"]
"""How a change arrives. An install creates a repository from an import or a backup."""

_MAX_COMMANDS_ON_LOOP = 50
_FROM_CHECK = object()


@dataclass(frozen=True)
class RefChanges:
    """What a rule is asked about."""

    kind: WriteKind
    before: Version | None
    """The repository and its refs. None for an install, whose repository does not exist yet."""
    commands: Sequence[RefCommand]
    objects: IncomingObjects
    absent_lfs: Callable[[Collection[Pointer]], Awaitable[list[Pointer]]] | None = None
    """Selects the pointers whose objects would be absent. None for a sync, which reports them."""
    route: GitRequest | None = None
    """Of a push or a write through the API."""
    object_rules: ObjectRules | None = None
    """None only for an install, and for a small push, whose repository has no such rules."""
    atomic: bool = False


class PolicyResult:
    """What `check` allows. It is valid for as long as the record's `configured_at` stays the same."""

    def __init__(self, key: object, changes: RefChanges, refusals: Mapping[bytes, str]) -> None:
        if key is not _FROM_CHECK:
            raise TypeError("only policy.check makes a PolicyResult")
        self._changes = changes
        self.refusals = refusals
        """The reason for each refused ref, by name."""

    @property
    def commands(self) -> Sequence[RefCommand]:
        """All that were checked, the refused ones too."""
        return self._changes.commands

    def plan(self, refs: RefTable, head: bytes, *, atomic: bool) -> RefPlan:
        """Apply the allowed commands to `refs`."""
        tips, before = self._changes.objects.tips, self._changes.before
        is_hidden = partial(matches, before.record.rules.hidden_refs if before else ())
        plan = plan_push(
            refs, head, self.commands, tips, atomic=atomic, refused=self.refusals, is_hidden=is_hidden
        )
        awaited = before.record.awaited_head if before else None
        if awaited and not refs.get(awaited) and plan.refs.get(awaited):
            plan = replace(plan, head=awaited)
        return replace(plan, head=before.record.head) if before and is_hidden(plan.head) else plan

    @property
    def notice(self) -> str:
        return self._changes.object_rules.notice if self._changes.object_rules else ""

    @property
    def allowed_tips(self) -> list[bytes]:
        """The ids that refs may come to point at."""
        if self.refusals and self._changes.atomic:
            return []
        return [c.new for c in self.commands if c.new and c.name not in self.refusals]

    def allowed_except(self, names: Container[bytes]) -> "PolicyResult":
        """The same result for fewer commands: the allowed ones whose refs are not among `names`."""
        commands = [c for c in self.commands if c.name not in self.refusals and c.name not in names]
        return PolicyResult(_FROM_CHECK, replace(self._changes, commands=commands), {})

    def refusing_the_rest(self, reason: str) -> "PolicyResult":
        refusals = {command.name: self.refusals.get(command.name, reason) for command in self.commands}
        return PolicyResult(_FROM_CHECK, self._changes, refusals)

    def require_writable(self) -> None:
        """Raise Forbidden if the repository is read-only. For a sync that is known to change something."""
        if self._changes.before and _protection_for(self._changes).read_only:
            require_writable(self._changes.before.record)


async def check(changes: RefChanges) -> PolicyResult:
    """Run the rules in order. Each sees only the commands that those before it have allowed."""
    refusals: dict[bytes, str] = {}
    allowed = changes
    for rule in RULES:
        is_lost = rule is _object_rules and refusals and changes.atomic
        if allowed.commands and not is_lost and (refused := await rule(allowed)):
            refusals |= refused
            allowed = replace(allowed, commands=[c for c in allowed.commands if c.name not in refused])
    return PolicyResult(_FROM_CHECK, changes, refusals)


async def _read_only(changes: RefChanges) -> Mapping[bytes, str]:
    """It must come first, because the pack of a push to a read-only repository is never read."""
    # A sync that changes nothing succeeds, so it is refused later, by `PolicyResult.require_writable`.
    if changes.kind in ("sync", "catch_up") or not _protection_for(changes).read_only:
        return {}
    return dict.fromkeys((command.name for command in changes.commands), rejections.READ_ONLY)


async def _names(changes: RefChanges) -> Mapping[bytes, str]:
    """It comes before any rule whose reason could tell whether a hidden ref exists."""
    if changes.before is None or _is_exempt(changes, changes.before):
        return {}
    record, route = changes.before.record, changes.route
    rules, writable = record.rules, route.writable_refs if route else None
    if writable is None and rules == NO_RULES:
        return {}
    is_admin_call = bool(route and route.is_admin_call)

    def fault_of(name: bytes) -> str | None:
        if writable is not None and not matches(writable, name):
            return rejections.outside_token(writable)
        if not is_admin_call and matches(rules.hidden_refs, name):
            return rejections.HIDDEN
        return rejections.RESERVED if not is_admin_call and matches(rules.reserved_refs, name) else None

    def refusals() -> dict[bytes, str]:
        return {command.name: why for command in changes.commands if (why := fault_of(command.name))}

    return refusals() if len(changes.commands) <= _MAX_COMMANDS_ON_LOOP else await blocking(refusals)


async def _branch_names(changes: RefChanges) -> Mapping[bytes, str]:
    if changes.before is None or _is_exempt(changes, changes.before):
        return {}
    return await push_rules.misnamed_branches(changes.before.record, changes.commands)


async def _object_rules(changes: RefChanges) -> Mapping[bytes, str]:
    """It comes last, so that the pre-receive check is asked only about what nothing else refuses."""
    if changes.before is None or _is_exempt(changes, changes.before):
        return {}
    if changes.object_rules is None:
        assert not changes.before.record.rules.reads_objects
        return {}
    return await changes.object_rules.refusals(
        changes.before, changes.commands, changes.objects, atomic=changes.atomic
    )


async def _protected_refs(changes: RefChanges) -> Mapping[bytes, str]:
    protection = _protection_for(changes)
    if not protection.refs or (changes.route and changes.route.overrides_protection):
        return {}
    if len(changes.commands) <= _MAX_COMMANDS_ON_LOOP:
        commands = _on_protected_refs(protection, changes.commands)
    else:
        commands = await blocking(_on_protected_refs, protection, changes.commands)
    refusals = {}
    for name, old, new in commands:
        assert old is not None
        if new is None:
            refusals[name] = rejections.NO_DELETION
        elif name.startswith(TAGS):
            refusals[name] = rejections.NO_TAG_CHANGE
        elif not await changes.objects.is_ancestor(old, new):
            refusals[name] = rejections.NO_FORCE
    return refusals


async def _lfs_objects(changes: RefChanges) -> Mapping[bytes, str]:
    """One search serves all the refs, so an absent object refuses each that is not a deletion."""
    before, objects = changes.before, changes.objects
    if not (before and changes.absent_lfs and requires_lfs_objects(before.record)):
        return {}
    if not (
        tips := {each.name: each.new for each in changes.commands if each.new and each.new in objects.tips}
    ):
        return {}
    pointers = await objects.lfs_pointers(tips.values(), (ref.oid for _, ref in before.refs.under()))
    absent = await changes.absent_lfs(pointers)
    return dict.fromkeys(tips, rejections.absent_lfs_objects(min(absent).oid, len(absent))) if absent else {}


def requires_lfs_objects(record: Repository) -> bool:
    return record.require_lfs_objects or record.lfs_required_until > time.time()


RULES: Sequence[Callable[[RefChanges], Awaitable[Mapping[bytes, str]]]] = (
    _read_only,
    _names,
    _branch_names,
    _protected_refs,
    _lfs_objects,
    _object_rules,
)
"""Each returns the refs that it refuses, with a reason for the client. A change may be checked repeatedly."""


def _is_exempt(changes: RefChanges, before: Version) -> bool:
    """A catch-up ignores the settings that were copied from its source, until one is changed here."""
    return changes.kind == "catch_up" and not before.record.configured_at


def _protection_for(changes: RefChanges) -> Protection:
    before = changes.before
    return Protection() if before is None or _is_exempt(changes, before) else before.record.protection


def _on_protected_refs(protection: Protection, commands: Sequence[RefCommand]) -> list[RefCommand]:
    """The commands that change or delete a protected ref. Creating one is allowed."""
    return [c for c in commands if c.old and c.old != c.new and matches(protection.refs, c.name)]
