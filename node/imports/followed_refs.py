"""Which of a source's changes an imported repository follows. Pure.

A ref that nobody has changed here goes wherever the source's goes. Any other only moves forward.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass

from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import BRANCHES, printable
from millpond.cluster.rpc.imports import LeftOut
from millpond.node.git.refs import RefTable
from millpond.node.writes.policy import PolicyResult
from millpond.node.writes.ref_plan import RefPlan, refusals_in


@dataclass(frozen=True)
class RefState:
    """The default branch and the refs: of the source at the `last` sync, `ours` now, or `theirs` now."""

    head: bytes | None
    refs: RefTable


@dataclass(frozen=True)
class Reconciled:
    plan: RefPlan
    left_out: list[LeftOut]
    seen: RefTable
    """The source's refs, but with the old values of those left out, so that they are tried again."""


def _oid(side: RefState, name: bytes) -> bytes | None:
    return ref.oid if (ref := side.refs.get(name)) else None


def _changes(last: RefState, ours: RefState, theirs: RefState) -> Iterator[tuple[RefCommand, bool]]:
    """What the source has changed, and whether that has changed here too."""
    for name in sorted({name for side in (last, theirs) for name, _ in side.refs.under()}):
        before, here, there = (_oid(side, name) for side in (last, ours, theirs))
        if there not in (before, here):
            yield RefCommand(name, here, there), here != before


def candidates(last: RefState, ours: RefState, theirs: RefState) -> list[RefCommand]:
    """The commands that would follow all of the source's changes."""
    return [command for command, _ in _changes(last, ours, theirs)]


def in_doubt(last: RefState, ours: RefState, theirs: RefState) -> set[tuple[bytes, bytes]]:
    """The pairs of old and new id that can be followed only if they are fast-forwards."""
    return {
        (old, new)
        for (name, old, new), is_contested in _changes(last, ours, theirs)
        if is_contested and old and new and name.startswith(BRANCHES)
    }


def reconcile(
    last: RefState,
    ours: RefState,
    theirs: RefState,
    forward: Container[tuple[bytes, bytes]],
    policy_result: PolicyResult,
) -> Reconciled:
    """`policy_result` is for the `candidates`. `forward` has the steps of `in_doubt` that fast-forward."""
    conflicts = {
        command.name: f"it has been {'changed' if command.old else 'deleted'} here too"
        for command, is_contested in _changes(last, ours, theirs)
        if is_contested and not (command.name.startswith(BRANCHES) and command[1:] in forward)
    }
    refused = {**conflicts, **policy_result.refusals}
    policy_result = policy_result.allowed_except(conflicts)
    commands = policy_result.commands

    assert ours.head is not None and theirs.head is not None
    plan = policy_result.plan(ours.refs, theirs.head if ours.head == last.head else ours.head, atomic=False)
    if plan.head != ours.head and not plan.refs.get(plan.head):
        plan = policy_result.plan(ours.refs, ours.head, atomic=False)
    reasons = zip(commands, refusals_in(plan.outcome, len(commands)), strict=True)
    refused |= {command.name: reason for command, reason in reasons if reason}
    left_out = [LeftOut(printable(name), reason) for name, reason in sorted(refused.items())]
    return Reconciled(plan, left_out, theirs.refs.changed({name: last.refs.get(name) for name in refused}))
