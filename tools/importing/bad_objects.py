"""Finds the objects that a cluster refuses: faulty ones, and all that lead to a faulty or missing one."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from millpond.cluster.git.refnames import printable
from millpond.cluster.state.records import ObjectFormat
from millpond.node.git.fsck import Fault
from millpond.node.git.ids import empty_tree_id
from millpond.tools.importing.faults import fsck_lines
from millpond.tools.importing.git import Scratch, View
from millpond.tools.importing.object_dirs import ObjectDirectory
from millpond.tools.importing.pack_sets import width_of

_MALFORMED = re.compile(rb"error in \w+ ([0-9a-f]{40,64}): (?!gitmodulesMissing)(.*)")
_UNREADABLE = re.compile(
    rb"error: (?:cannot unpack |packed |index CRC mismatch for object )?([0-9a-f]{40,64})"
    rb"(?: from |: object c|: hash-path mismatch)"
)
_MISPLACED = re.compile(rb"hash-path mismatch, found at: .*/([0-9a-f]{2})/([0-9a-f]{38,62})")
_HEADER_LINK = re.compile(rb"^(?:tree|parent|object) ([0-9a-f]{40,64})$", re.MULTILINE)
_SUBMODULE = 0o160000


@dataclass(frozen=True)
class BadObjects:
    """Objects that are `faulty` themselves, or `incomplete` because they lead to a faulty or missing one.

    Both map an object's id to a description of the root cause.
    """

    faulty: dict[bytes, str] = field(default_factory=dict)
    incomplete: dict[bytes, str] = field(default_factory=dict)
    acceptable: dict[str, Fault] = field(default_factory=dict)
    """The causes that `accept_faults` would remove."""

    def __bool__(self) -> bool:
        return bool(self.faulty or self.incomplete)

    def __contains__(self, oid: bytes) -> bool:
        return oid in self.faulty or oid in self.incomplete

    def __iter__(self) -> Iterator[bytes]:
        return iter([*self.faulty, *self.incomplete])

    def cause(self, oid: bytes) -> str | None:
        return self.faulty.get(oid) or self.incomplete.get(oid)


def cause_of(fault: Fault) -> str:
    return f"object {fault.object} is malformed ({fault.fault}: {fault.detail}), and needs accept_faults"


def never_acceptable(
    scratch: Scratch, object_dirs: Sequence[ObjectDirectory], object_format: ObjectFormat
) -> dict[bytes, str]:
    """The objects that are corrupt in themselves, or malformed beyond what can be accepted."""
    faults: dict[bytes, str] = {}
    if object_dirs:
        view = scratch.view(object_format, (object_dir.folder for object_dir in object_dirs))
        for line in fsck_lines(view):
            if found := _MALFORMED.match(line):
                faults.setdefault(
                    found[1], f"object {found[1].decode()} is malformed ({printable(found[2])})"
                )
            elif found := _MISPLACED.search(line) or _UNREADABLE.match(line):
                oid = b"".join(found.groups())
                faults.setdefault(oid, f"object {oid.decode()} is corrupt")
    return faults


def find_bad_objects(
    view: View,
    suspects: Iterable[bytes],
    faulty: dict[bytes, str],
    refused: Sequence[Fault],
    exists: Callable[[bytes], bool],
) -> BadObjects:
    """Add to `faulty` the `refused` and the `suspects` that cannot be read, and find the incomplete ones."""
    faulty = {each.object.encode(): cause_of(each) for each in refused} | faulty
    bad_objects = BadObjects(dict(faulty), acceptable={cause_of(each): each for each in refused})
    empty_tree = empty_tree_id(view.object_format)
    is_there = lru_cache(1 << 18)(lambda oid: oid == empty_tree or exists(oid))

    def reject_if_incomplete(oid: bytes, links: Iterable[bytes]) -> bool:
        for link in links:
            if link in bad_objects or not is_there(link):
                bad_objects.incomplete[oid] = bad_objects.cause(link) or f"object {link.decode()} is missing"
                return True
        return False

    _list_by_kind(view, (oid for oid in suspects if oid not in faulty), bad_objects)
    # Trees have too many links to keep in memory, but are shallow. So reread them until none is rejected.
    while sum(reject_if_incomplete(oid, links) for oid, links in _links_of(view, "trees", bad_objects)):
        pass
    children, rejected = defaultdict(list), []
    for oid, links in _links_of(view, "history", bad_objects):
        if reject_if_incomplete(oid, links):
            rejected.append(oid)
        for link in links:
            children[link].append(oid)
    for oid in rejected:
        rejected += [
            child
            for child in children[oid]
            if child not in bad_objects and reject_if_incomplete(child, [oid])
        ]
    return bad_objects


def _list_by_kind(view: View, oids: Iterable[bytes], bad_objects: BadObjects) -> None:
    options = ("--batch-check=%(objectname) %(objecttype)", "--buffer")
    with (
        view.stream("cat-file", *options, stdin=oids) as responses,
        (view.path / "trees").open("wb") as trees,
        (view.path / "history").open("wb") as history,
    ):
        for oid, kind in map(bytes.split, responses):
            if kind == b"missing":
                bad_objects.faulty[oid] = f"object {oid.decode()} cannot be read"
            elif kind != b"blob":
                (trees if kind == b"tree" else history).write(oid + b"\n")


def _links_of(view: View, listing: str, bad_objects: BadObjects) -> Iterator[tuple[bytes, list[bytes]]]:
    entry = re.compile(rb"([0-7]+) [^\0]*\0(.{%d})" % width_of(view.object_format), re.DOTALL)
    with (
        (view.path / listing).open("rb") as oids,
        view.stream("cat-file", "--batch", "--buffer", stdin=oids) as output,
    ):
        while header := output.readline():
            oid, kind, size = header.split()
            body = output.read(int(size) + 1)
            if oid in bad_objects:
                continue
            if kind == b"tree":
                entries = entry.findall(body)
                yield oid, [raw.hex().encode() for mode, raw in entries if int(mode, 8) != _SUBMODULE]
            else:
                yield oid, _HEADER_LINK.findall(body.partition(b"\n\n")[0])
