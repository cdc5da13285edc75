"""Finds the last commit of many paths at once. It runs in a worker, and every function blocks.

For one path, `git log -1` goes from a commit to the first of its parents that has the same entry, and stops
where no parent has. So all paths follow first parents together, and each leaves that line where it changes.
"""

import re
from collections.abc import Collection, Container, Generator, Iterator, Sequence
from contextlib import closing
from functools import lru_cache
from itertools import takewhile
from typing import TYPE_CHECKING

from millpond.node.browse import parsing

if TYPE_CHECKING:
    from millpond.node.browse.objects import ObjectReader

# Git compares trees several times as fast, but starting it costs as much as this many steps.
_STEPS_WITHOUT_GIT = 12
# Git tries each path on each entry of a tree. With more paths, or more such pairs, it is quicker to compare
# their whole folder.
_FEW_PATHS, _FEW_PAIRS = 8, 600
_LOG = ("log", "--first-parent", "--raw", "-t", "-z", "--no-renames", "--no-abbrev", "--format=%x01%H")
# Git compares a commit once to choose it, and again to list its changes. With these it does only the second,
# which is quicker if it would choose most commits.
_COMPARING_ONCE = ("--sparse", "--diff-filter=ADMT")
_RECORD = re.compile(rb"\x01([0-9a-f]+)\0|\n?:[^\0]+\0([^\0]+)\0")

_Step = tuple[bytes, set[bytes]]
"""A commit, and some or all of the paths that it changed against its first parent."""


class LastCommits:
    def __init__(self, objects: "ObjectReader") -> None:
        self._objects = objects
        self._entries = lru_cache(64)(lambda tree: parsing.entries_by_name(tree, objects.read(tree)))
        self._links = lru_cache(64)(lambda commit: parsing.links_of(objects.read(commit)))

    def of(self, tip: bytes, paths: Sequence[bytes]) -> list[bytes]:
        """A commit's id for each path. The tip has them all."""
        found: dict[bytes, bytes] = {}
        lines, few = [(tip, set(paths))], min(_FEW_PATHS, _FEW_PAIRS // (len(paths) + 1) or 1)
        while lines:
            for commit, changed in self._first_changes(*lines.pop(), few):
                for parent in self._links(commit)[1][1:]:
                    if same := changed - self._differing(commit, parent, changed):
                        lines.append((parent, same))
                        changed -= same
                found |= dict.fromkeys(changed, commit)
        return [found[path] for path in paths]

    def _first_changes(self, commit: bytes, pending: set[bytes], few: int) -> Iterator[_Step]:
        """Along first parents, the commits that change one of the paths for the first time."""
        steps, may_use_git = 0, True
        while pending:
            if may_use_git and steps >= _STEPS_WITHOUT_GIT:
                # It starts again whenever fewer paths would make it much quicker.
                may_use_git, restart_at = False, min(len(pending) // 2, few)
                with closing(self._log(commit, pending, few)) as log:
                    for reached, changed in log:
                        if changed := changed & pending:
                            pending -= changed
                            yield reached, changed
                        if len(pending) <= restart_at:
                            if may_use_git := not self._differing(commit, reached, pending):
                                commit = reached
                            break
                # If git failed on a faulty tree, or passed over an empty folder, the walk goes on without it.
                continue
            parents = self._links(commit)[1]
            if changed := self._differing(commit, parents[0], pending) if parents else set(pending):
                pending -= changed
                yield commit, changed
            commit, steps = parents[0] if parents else commit, steps + 1

    def _log(self, start: bytes, paths: Collection[bytes], few: int) -> Generator[_Step, None, None]:
        command = [*_LOG, start.decode()]
        if len(paths) > few:
            paths = [_common_folder(paths)]
            command += _COMPARING_ONCE
        commit, rest = start, b""
        with closing(self._objects.from_git(*command, paths=paths)) as chunks:
            for chunk in chunks:
                data, at, changed = rest + chunk, 0, set[bytes]()
                while found := _RECORD.match(data, at):
                    if found[1]:
                        yield commit, changed
                        commit, changed = found[1], set()
                    else:
                        changed.add(found[2])
                    at = found.end()
                # Git may walk far before it writes the next commit, and this one may be the last needed.
                yield commit, changed
                rest = data[at:]

    def _differing(self, commit: bytes, parent: bytes, paths: set[bytes]) -> set[bytes]:
        differing, pairs = set(), [(b"", self._links(commit)[0], self._links(parent)[0], list(paths))]
        while pairs:
            folder, newer, older, within = pairs.pop()
            if newer == older:
                continue
            ours, theirs = self._entries(newer), self._entries(older)
            below: dict[bytes, list[bytes]] = {}
            for path in within:
                rest = path[len(folder) :]
                if (name := _first_step(rest, ours)) != rest:
                    below.setdefault(name, []).append(path)
                elif rest not in ours or not parsing.is_same(ours[rest], theirs.get(rest)):
                    differing.add(path)
            for name, inside in below.items():
                one, other = (parsing.tree_in(each.get(name)) for each in (ours, theirs))
                if one and other:
                    pairs.append((folder + name + b"/", one, other, inside))
                else:
                    differing.update(inside)
        return differing


def _first_step(path: bytes, names: Container[bytes]) -> bytes:
    """The name in a tree by which the path goes on, or else the path. A faulty name can have a slash."""
    end = -1 if path in names else path.find(b"/")
    while end != -1 and path[:end] not in names:
        end = path.find(b"/", end + 1)
    return path if end == -1 else path[:end]


def _common_folder(paths: Collection[bytes]) -> bytes:
    levels = zip(*(path.split(b"/")[:-1] for path in paths), strict=False)
    return b"/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))
