"""Which of a push's commands fit the current refs, and what the refs become. Pure."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from millpond.cluster.git import refnames
from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import BRANCHES, printable
from millpond.cluster.state import rejections
from millpond.cluster.state.entries import PushOutcome, RefUpdate
from millpond.node.git.quarantine import Tip
from millpond.node.git.refs import RefTable, changes_in

_MAX_REASONS = 100
_NONE: Mapping[bytes, str] = {}
_USUAL_DEFAULTS = (b"refs/heads/main", b"refs/heads/master")


@dataclass(frozen=True)
class RefPlan:
    """The updates that apply, each command's outcome, and the refs and default branch that result."""

    updates: list[RefUpdate]
    outcome: PushOutcome
    refs: RefTable
    head: bytes


def plan_push(
    refs: RefTable,
    head: bytes,
    commands: Sequence[RefCommand],
    tips: Mapping[bytes, Tip],
    *,
    atomic: bool,
    refused: Mapping[bytes, str] = _NONE,
    is_hidden: Callable[[bytes], bool] = lambda _: False,
) -> RefPlan:
    """`refused` has the policy's reasons, by ref. `tips` says what each new id names."""
    counts = Counter(command.name for command in commands)
    refusals = [
        "the push names this ref more than once"
        if counts[command.name] > 1
        else refused.get(command.name) or _fault(refs, head, command, tips)
        for command in commands
    ]

    # Deletions go first, so that one push can turn the branch `a` into `a/b`.
    passed = [(at, command) for at, command in enumerate(commands) if refusals[at] is None]
    names = _Names(refs.changed({command.name: None for _, command in passed if command.new is None}))
    for at, command in passed:
        if command.old is None and command.new is not None and (other := names.claim(command.name)):
            what = "a hidden ref is in the way" if is_hidden(other) else f"'{printable(other)}' exists"
            refusals[at] = f"{what}, and a ref cannot also be a folder of refs"

    if atomic and any(refusals):
        refusals = [reason or rejections.REFUSED_WITH_OTHERS for reason in refusals]
    updates = [
        RefUpdate(name, old, new, tips[new].peeled if new else None)
        for (name, old, new), reason in zip(commands, refusals, strict=True)
        if reason is None and old != new
    ]
    return RefPlan(
        updates, _outcome(refusals), refs.changed(changes_in(updates)), _head_after(refs, head, updates)
    )


def refusals_in(outcome: PushOutcome, commands: int) -> list[str | None]:
    return [outcome.reasons[code - 1] if code else None for code in outcome.codes or bytes(commands)]


def _fault(refs: RefTable, head: bytes, command: RefCommand, tips: Mapping[bytes, Tip]) -> str | None:
    name, old, new = command
    if fault := refnames.fault_in(name):
        return fault
    current = refs.get(name)
    current_oid = current.oid if current else None
    if old != current_oid:
        return rejections.stale_ref(current_oid)
    if new is None:
        return "the default branch cannot be deleted" if current and name == head else None
    if new not in tips:
        return rejections.missing_tip(new)
    if name.startswith(BRANCHES) and tips[new].kind != "commit":
        return f"a branch must point at a commit, not at a {tips[new].kind}"
    return None


def _folders_of(name: bytes) -> Iterator[bytes]:
    while (name := name.rpartition(b"/")[0]).count(b"/") >= 2:
        yield name


class _Names:
    """Git cannot store both `a` and `a/b`."""

    def __init__(self, refs: RefTable) -> None:
        self._refs = refs
        self._claimed: set[bytes] = set()
        self._occupant_of: dict[bytes, bytes] = {}

    def claim(self, name: bytes) -> bytes | None:
        """The ref that is in the way, if there is one."""
        folders = list(_folders_of(name))
        above = (folder for folder in folders if folder in self._claimed or self._refs.get(folder))
        below = (other for other, _ in self._refs.under(name + b"/"))
        if other := next(above, None) or self._occupant_of.get(name) or next(below, None):
            return other
        self._claimed.add(name)
        self._occupant_of.update(dict.fromkeys(folders, name))
        return None


def _head_after(refs: RefTable, head: bytes, updates: Sequence[RefUpdate]) -> bytes:
    """The first push of branches points HEAD at one of them, so that a clone checks something out."""
    if next(refs.under(BRANCHES), None):
        return head
    branches = [update.name for update in updates if update.name.startswith(BRANCHES)]
    return next((name for name in (head, *_USUAL_DEFAULTS, *branches[:1]) if name in branches), head)


def _outcome(refusals: Sequence[str | None]) -> PushOutcome:
    """Its size is bounded, because it is kept in the log and in memory."""
    codes: dict[str | None, int] = {None: 0}
    coded = bytearray()
    for reason in refusals:
        if reason not in codes and len(codes) > _MAX_REASONS:
            reason = "refused; push this ref alone to see why"
        coded.append(codes.setdefault(reason, len(codes)))
    reasons = tuple(reason for reason in codes if reason is not None)
    return PushOutcome(reasons, bytes(coded) if reasons else b"")
