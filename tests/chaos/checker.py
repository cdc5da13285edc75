"""Decides whether a history is linearizable, with a repository's refs as compare-and-swap registers.

Every push writes values that no other does and names those that it replaces, so the order of each ref's
values is known and needs no search. That order and the clock say which operation must precede which, and the
history is linearizable exactly if those demands have no cycle. A push or a read is one point in that graph
however many refs it has, which is what makes it atomic.
"""

import math
import re
from bisect import bisect_left
from collections import defaultdict
from graphlib import CycleError, TopologicalSorter

from tests.chaos import lfs_checker
from tests.chaos.history import MISSING, OK, REFUSED, UNKNOWN, Operation, Violation

LOST = "lost write"
STALE = "stale read"
TORN = "torn push"
REFUSED_APPEARS = "refused change appears"
PHANTOM = "value from nowhere"
BAD_FORK = "fork of refs that its parent did not have"
VANISHED = "repository vanished"
UNDEAD = "deleted repository answers"
REUSED = "id given out twice"
DAMAGED = "a fetch was sent missing or damaged objects"
LEAK = "a private repository has a commit that it neither inherited nor was sent"

_BAD_OBJECTS = re.compile(
    r"necessary objects|bad object|fsck error|corrupt|inflate|expected object|unresolved delta|not our ref"
)


def check(history, public=()):
    """The violations. A `final` operation is a read made after all the others had ended."""
    operations, origins = defaultdict(list), {}
    for operation in history:
        operations[operation.repository].append(operation)
        if operation.kind in ("create", "fork"):
            origins[operation.repository] = operation
    violations = [
        *_reused_ids(history),
        *_leaks(history, origins),
        *lfs_checker.violations(history, origins, public),
    ]
    shared_drops = [each for each in history if each.kind in ("prune_pool", "purge")]
    # Youngest first, because what a fork started from is one more read of its parent.
    for name in sorted(operations, key=lambda name: origins[name].start, reverse=True):
        origin = origins[name]
        registers = _Registers(operations[name], origin)
        violations += [
            *_existence(operations[name], origin),
            *_damage(operations[name], shared_drops),
            *registers.violations(),
        ]
        if origin.kind == "fork":
            end = origin.end if origin.outcome == OK else math.inf
            inherited = Operation("inherit", origin.parent, origin.start, end, OK, saw=registers.first_values)
            operations[origin.parent].append(inherited)
    return violations


def _reused_ids(history):
    holders = {}
    for operation in history:
        for name, holder in operation.ids.items():
            if (first := holders.setdefault(name, operation)).ids[name] != holder:
                yield Violation(REUSED, (first, operation))


def _leaks(history, origins):
    """Only repositories outside any network are searched by id, so no pool can explain a commit."""
    pushes = defaultdict(list)
    for push in history:
        for commit in push.new.values():
            pushes[commit].append(push)

    def may_have(repository, push, before=math.inf):
        if repository == push.repository:
            return push.start < before
        origin = origins[repository]
        forked = origin.end if origin.outcome == OK else math.inf
        return origin.kind == "fork" and may_have(origin.parent, push, min(before, forked))

    for search in history:
        for commit in (commit for commit, is_there in search.found.items() if is_there):
            if not any(may_have(search.repository, push) for push in pushes[commit]):
                yield Violation(LEAK, (origins[search.repository], *pushes[commit], search))
                break


def _existence(operations, origin):
    signs_of_life = [each for each in operations if each.outcome == OK and each.kind in _NEED_A_REPOSITORY]
    if origin.outcome == REFUSED and signs_of_life:
        yield Violation(REFUSED_APPEARS, (origin, signs_of_life[0]))
    born = min((each.end for each in (origin, *signs_of_life) if each.outcome == OK), default=math.inf)
    deletes = [each for each in operations if each.kind == "delete" and each.outcome in (OK, UNKNOWN)]
    doomed = min((each.start for each in deletes), default=math.inf)
    gone = min((each.end for each in deletes if each.outcome == OK), default=math.inf)
    for each in operations:
        if each.outcome == MISSING and born < each.start and each.end < doomed:
            yield Violation(VANISHED, (origin, each))
            break
    if late := next((each for each in signs_of_life if each.start > gone), None):
        yield Violation(UNDEAD, (*deletes, late))


def _damage(operations, shared_drops):
    """A tip that is force-pushed away and dropped between a fetch's two requests is rightly not found.

    The `shared_drops` take objects from other repositories than the one that they were asked for.
    """
    own_drops = [each for each in operations if each.kind in ("prune", "leave")]
    drops = [each for each in (*own_drops, *shared_drops) if each.outcome != REFUSED]
    for read in operations:
        if read.kind == "read" and (found := _BAD_OBJECTS.findall(read.trouble)):
            raced = any(d.start < read.end and (d.end > read.start or d.outcome == UNKNOWN) for d in drops)
            if not (raced and set(found) == {"not our ref"}):
                yield Violation(DAMAGED, (read,))


_NEED_A_REPOSITORY = ("push", "read", "final", "lfs_upload", "lfs_download", "lfs_offer")


class _Registers:
    """The refs of one repository. A version is a pair of a ref and one of its values."""

    def __init__(self, operations, origin):
        self._pushes = [each for each in operations if each.kind == "push"]
        self._readers = [each for each in operations if each.saw]
        self._writer = {version: push for push in self._pushes for version in push.new.items()}
        self._applied = self._find_applied()
        self._sightings = [(each, version) for each in self._readers for version in each.saw.items()]
        self._sightings += [(push, version) for push in self._applied for version in push.old.items()]
        self.first_values = {}
        for _, (ref, value) in sorted(self._sightings, key=lambda sighting: sighting[0].end):
            if (ref, value) not in self._writer:
                self.first_values.setdefault(ref, value if origin.kind == "fork" else None)

    def violations(self):
        # The graph means nothing unless each ref's values form one chain.
        return [*self._unexplained(), *self._lost()] or [*self._cycle()]

    def _find_applied(self):
        """A push of unknown outcome that left no trace may as well not have happened."""
        applied = {}
        pending = [push for push in self._pushes if push.outcome == OK]
        pending += [self._writer.get(version) for each in self._readers for version in each.saw.items()]
        while pending:
            if (push := pending.pop()) and push not in applied:
                applied[push] = None
                pending += [self._writer.get(version) for version in push.old.items()]
        return list(applied)

    def _unexplained(self):
        for push in self._applied:
            if push.outcome not in (OK, UNKNOWN):
                yield Violation(REFUSED_APPEARS, (push,))
        for each, (ref, value) in self._sightings:
            if (ref, value) not in self._writer and value != self.first_values[ref]:
                yield Violation(BAD_FORK if each.kind == "inherit" else PHANTOM, (each,))

    def _lost(self):
        lost, replaced_by = {}, {}
        for final in (each for each in self._readers if each.kind == "final"):
            kept = set()
            for version in final.saw.items():
                while version in self._writer and version not in kept:
                    kept.add(version)
                    version = version[0], self._writer[version].old[version[0]]
            for push in self._applied:
                held = [version in kept for version in push.new.items() if version[0] in final.saw]
                if not all(held):
                    lost[push] = Violation(TORN if any(held) else LOST, (push, final))
        for push in sorted(self._applied, key=lambda push: push.start):
            for version in push.old.items():
                rival = replaced_by.setdefault(version, push)
                if rival is not push and push not in lost:
                    lost.setdefault(rival, Violation(LOST, (rival, push)))
        return lost.values()

    def _cycle(self):
        graph = TopologicalSorter()
        replaced_by = {version: push for push in self._applied for version in push.old.items()}
        for each, version in self._sightings:
            if version in self._writer:
                graph.add(each, self._writer[version])
            if replaced_by.get(version, each) is not each:
                graph.add(replaced_by[version], each)

        # A chain of moments stands in for an edge between every two operations that do not overlap.
        points = list(dict.fromkeys([*self._applied, *self._readers]))
        ended = sorted((each for each in points if each.outcome != UNKNOWN), key=lambda each: each.end)
        ends = [each.end for each in ended]
        for moment, each in enumerate(ended):
            graph.add(moment, each, moment - 1)
        for each in points:
            graph.add(each, bisect_left(ends, each.start) - 1)
        try:
            graph.prepare()
        except CycleError as error:
            cycle = error.args[1][1:]
            involved = tuple(each for each in cycle if isinstance(each, Operation))
            if any(each.kind == "inherit" for each in involved):
                yield Violation(BAD_FORK, involved)
            else:
                yield Violation(TORN if len(involved) == len(cycle) else STALE, involved)
