"""Makes the packs that hold what the cluster lacks: of all objects, or of those that some refs reach."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain

from millpond.node.git.command import GitFailed
from millpond.node.git.layout import TOLERATED_FAULTS
from millpond.tools.importing import fsck
from millpond.tools.importing.fsck import BadObjects
from millpond.tools.importing.git import Scratch, View
from millpond.tools.importing.object_dirs import ObjectDirectory
from millpond.tools.importing.pack_sets import Haves, Ids, LocalPack, PackSet

_STRICT = "--strict=" + ",".join(f"{fault}=ignore" for fault in TOLERATED_FAULTS)
_MOST_REUSED = 32


def pack(view: View, lines: Iterable[bytes]) -> list[LocalPack]:
    """Each line is an id, and may go on with a path that helps git to find deltas."""
    lines = iter(lines)
    if (first := next(lines, None)) is None:
        return []
    said = view.run("pack-objects", "--quiet", "--delta-base-offset", "pack", stdin=chain([first], lines))
    return [
        LocalPack(name, view.path / f"pack-{name}.pack", view.path / f"pack-{name}.idx", view.object_format)
        for name in said.decode().split()
    ]


def reachable(view: View, tips: Iterable[bytes], held: Haves) -> PackSet:
    """Nothing gets in that the tips do not reach."""
    wanted = [oid for oid in dict.fromkeys(tips) if oid not in held]
    if not wanted:
        return PackSet()
    roots = [*wanted, *(b"^" + oid for oid in _boundary(view, wanted, held))]
    with view.stream("rev-list", "--objects", "--stdin", stdin=roots) as listing:
        lines = (line.removesuffix(b"\n") for line in listing)
        packs = pack(view, (line for line in lines if line.partition(b" ")[0] not in held))
    return PackSet.of(packs)


def _boundary(view: View, tips: Sequence[bytes], held: Haves) -> set[bytes]:
    """The commits at which history enters what is held, so that a fork does not walk all of its pool."""
    if not held:
        return set()
    starts = view.run("rev-list", "--no-walk=unsorted", "--stdin", stdin=tips).split()
    boundary = {oid for oid in starts if oid in held}
    pending = set(starts) - boundary
    seen = set(pending)
    with view.stream("rev-list", "--parents", "--stdin", stdin=pending) as listing:
        while pending and (line := listing.readline()):
            commit, *parents = line.split()
            if commit in pending:
                pending.remove(commit)
                for parent in set(parents) - seen:
                    (boundary if parent in held else pending).add(parent)
                seen.update(parents)
    return boundary


@dataclass(frozen=True)
class PackResult:
    """The result of taking all that is sound from some stores, on top of an earlier haul."""

    held: Haves
    load: PackSet = field(default_factory=PackSet)
    stores: Sequence[ObjectDirectory] = ()
    bad_objects: BadObjects = field(default_factory=BadObjects)


def everything(scratch: Scratch, stores: Sequence[ObjectDirectory], before: PackResult) -> PackResult:
    """Reachable or not. A pack goes as it is if the cluster will take it, and has none of its objects."""
    held, all_stores = before.held, [*stores, *before.stores]
    view = scratch.view(held.object_format, (store.folder for store in all_stores))
    whole, mixed = _sort_out([each for store in stores for each in store.packs], held)
    loose = [oid for store in stores for oid in store.loose]
    passed = [each for each in whole if _passes(view, each)]
    mixed += [each for each in whole if each not in passed]
    # What was not closed below may be so with these.
    strays = [*loose, *before.bad_objects.incomplete]

    def others(kept: Sequence[LocalPack], split: Sequence[LocalPack]) -> Iterator[bytes]:
        ids = chain(strays, *(each.ids() for each in split))
        reused = Ids(held.object_format, (each.index for each in kept) if strays or split else ())
        return (oid for oid in ids if oid not in reused and oid not in held)

    try:
        made = pack(view, (oid for oid in others(passed, mixed) if oid not in before.bad_objects.faulty))
        doubted = [ObjectDirectory.of(scratch, made)] if not all(_passes(view, each) for each in made) else []
    except GitFailed as failure:
        if _is_not_about_objects(failure):
            raise
        made, doubted = [], list(stores)

    bad_objects = BadObjects()
    if doubted or before.bad_objects:
        sound = Ids(held.object_format, (each.index for each in passed))
        found = before.bad_objects.faulty | fsck.faults_in(scratch, doubted, held.object_format)
        faulty = {oid: why for oid, why in found.items() if oid not in sound and oid not in held}
        present = Ids(held.object_format, (each.index for each in [*passed, *mixed]), strays)
        suspects = chain(others(passed, mixed), *(each.ids() for each in passed))
        bad_objects = fsck.find_bad_objects(view, suspects, faulty, lambda oid: oid in present or oid in held)
        spoilt = [each for each in passed if any(oid in bad_objects for oid in each.ids())]
        passed = [each for each in passed if each not in spoilt]
        made = pack(view, (oid for oid in others(passed, [*mixed, *spoilt]) if oid not in bad_objects))
    load = PackSet.of([*passed, *made])
    return PackResult(held.plus(load), before.load + load, all_stores, bad_objects)


def _sort_out(packs: Sequence[LocalPack], held: Haves) -> tuple[list[LocalPack], list[LocalPack]]:
    """Those that may go as they are, and those to take the lacking objects from."""
    whole: list[LocalPack] = []
    mixed: list[LocalPack] = []
    for each in {each.name: each for each in packs if not held.has_pack(each.name)}.values():
        some_are_held, some_are_lacking = held.share_of(each.ids())
        if some_are_lacking:
            (mixed if some_are_held else whole).append(each)
    whole.sort(key=lambda each: -each.data.stat().st_size)
    return whole[:_MOST_REUSED], [*mixed, *whole[_MOST_REUSED:]]


def _passes(view: View, each: LocalPack) -> bool:
    """The check that the cluster will make, before gigabytes are sent to it."""
    try:
        view.run("index-pack", _STRICT, "--verify", str(each.data))
    except GitFailed as failure:
        if _is_not_about_objects(failure):
            raise
        return False
    return True


def _is_not_about_objects(failure: GitFailed) -> bool:
    causes = ("No space left", "Out of diskspace", "Disk quota", "Out of memory")
    return failure.killed or any(cause in failure.cause for cause in causes)
