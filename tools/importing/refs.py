"""Which of a source's refs the cluster can store, and which is to be the default branch."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from millpond.cluster.api.models import LeftOut
from millpond.cluster.git.refnames import BRANCHES, fault_in, printable
from millpond.node.git.refs import RefTable
from millpond.tools.importing.git import View
from millpond.tools.importing.object_dirs import Broken

SYMBOLIC = b"ref: "

_USUAL_DEFAULTS = (b"refs/heads/main", b"refs/heads/master")
_DEEPEST_SYMBOLIC = 5


@dataclass(frozen=True)
class Refs:
    """A repository's refs as they will be imported. `tips` maps their names to object ids."""

    head: bytes
    tips: dict[bytes, bytes]
    faults: dict[bytes, str] = field(default_factory=dict)
    """The refs that are left out, and why."""

    @property
    def left_out(self) -> list[LeftOut]:
        return [LeftOut(printable(name), why) for name, why in sorted(self.faults.items())]

    def packed(self) -> bytes:
        return b"".join(b"%b %b\n" % (oid, name) for name, oid in sorted(self.tips.items()))


def tips_in(packed_refs: bytes) -> dict[bytes, bytes]:
    return {name: ref.oid for name, ref in RefTable.parse(packed_refs).under()}


def storable_refs(view: View, raw: Mapping[bytes, bytes], lost: str | None = None) -> Refs:
    """`raw` maps HEAD and each ref to an id or to `ref: <name>`. `lost` says why objects may be missing."""
    faults = {name: fault for name in raw if name != b"HEAD" and (fault := fault_in(name))}
    tips: dict[bytes, bytes] = {}
    for name in raw.keys() - faults.keys() - {b"HEAD"}:
        target = _follow(raw, name)
        if target not in raw:
            faults[name] = f"it is a symbolic ref to {printable(target)}, which does not exist"
        elif not _is_id(raw[target], view):
            faults[name] = "it is broken: it holds no object id"
        else:
            tips[name] = raw[target]

    output = view.run(
        "cat-file", "--batch-check=%(objectname) %(objecttype)", "--buffer", stdin=set(tips.values())
    )
    kinds = dict(line.split() for line in output.splitlines())
    for name, oid in sorted(tips.items()):
        if kinds[oid] == b"missing":
            faults[name] = f"it is broken: object {oid.decode()} is missing"
            if lost:
                raise Broken(f"the object of {printable(name)} is missing, and {lost}")
        elif name.startswith(BRANCHES) and kinds[oid] != b"commit":
            faults[name] = f"a branch must point at a commit, not at a {kinds[oid].decode()}"
        elif other := _ref_above(name, tips, faults):
            faults[name] = f"{printable(other)} exists, and a ref cannot also be a folder of refs"
    tips = {name: oid for name, oid in tips.items() if name not in faults}

    head = _follow(raw, b"HEAD")
    if head in faults and head.startswith(BRANCHES):
        raise Broken(f"its default branch, {printable(head)}, cannot be imported ({faults[head]})")
    if not tips and b"missing" in kinds.values():
        raise Broken("none of the objects that its refs point at is there")
    detached = raw.get(head) if head == b"HEAD" else None
    if detached is not None and not _is_id(detached, view):
        raise Broken("its HEAD names neither a branch nor a commit")
    if detached and detached not in tips.values():
        faults[b"HEAD"] = f"it is detached at {detached.decode()}, where no ref is"
    return Refs(_default_branch(head, detached, tips), tips, faults)


def _is_id(value: bytes, view: View) -> bool:
    return len(value) == (40 if view.object_format == "sha1" else 64) and not value.strip(b"0123456789abcdef")


def _follow(raw: Mapping[bytes, bytes], name: bytes) -> bytes:
    for _ in range(_DEEPEST_SYMBOLIC):
        if raw.get(name, b"").startswith(SYMBOLIC):
            name = raw[name].removeprefix(SYMBOLIC)
    return name


def _ref_above(name: bytes, tips: Mapping[bytes, bytes], faults: Mapping[bytes, str]) -> bytes | None:
    while name := name.rpartition(b"/")[0]:
        if name in tips and name not in faults:
            return name
    return None


def _default_branch(head: bytes, detached: bytes | None, tips: Mapping[bytes, bytes]) -> bytes:
    """A clone should check something out, even if HEAD is on no branch."""
    branches = sorted(name for name in tips if name.startswith(BRANCHES))
    if not branches:
        return head if head.startswith(BRANCHES) and not fault_in(head) else _USUAL_DEFAULTS[0]
    choices = [name for name in branches if tips[name] == detached] or branches
    return next((name for name in (head, *_USUAL_DEFAULTS) if name in choices), choices[0])
