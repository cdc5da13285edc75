"""The push rules: branch names, file sizes, paths, commit messages and linear history."""

import asyncio
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing
from functools import partial
from typing import NamedTuple, TypeVar

from millpond.cluster.config.settings import in_units
from millpond.cluster.git import rule_patterns
from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.ref_patterns import matches
from millpond.cluster.git.refnames import BRANCHES, MAX_NAME, cited
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Repository
from millpond.cluster.state.rejections import by_rule
from millpond.node.git.ids import empty_tree_id
from millpond.node.replicas.applier import Version
from millpond.node.writes import new_commits
from millpond.node.writes.incoming_objects import IncomingObjects
from millpond.node.writes.new_commits import Walk, lines_of

T = TypeVar("T")

MAX_TEXT = 64 * 1024
"""The longest message or path that a pattern is tried on. A longer one is refused."""
_FILES_AT_A_TIME = 20_000
_TURN = 0.02
_DIFF = ("diff-tree", "-r", "-z", "--raw", "--no-renames", "--no-abbrev", "--ignore-submodules=none")
_DELETED, _SUBMODULE = b"000000", b"160000"

_MATCHING = ThreadPoolExecutor(2, "push-rules")
"""Patterns have threads of their own, so that the journal never waits behind them. RE2 frees the GIL."""


class _File(NamedTuple):
    """A file that a commit adds or changes."""

    owner: bytes
    """The commit, or a tree that a ref names directly."""
    path: bytes
    blob: bytes | None
    """None for a submodule."""


class PushRuleCheck:
    """For one change. `_faults` has the first fault found in each commit, and in each tip that is none."""

    def __init__(self, before: Version, objects: IncomingObjects) -> None:
        self._before, self._objects = before, objects
        self._rules = before.record.rules.push_rules
        self._faults: dict[bytes, str] = {}

    async def refusals(self, commands: Sequence[RefCommand], walks: Sequence[Walk]) -> dict[bytes, str]:
        rules = self._rules
        commits = await blocking(lambda: {commit for walk in walks for commit in walk.parents})
        if rules.commit_message or rules.forbidden_commit_message:
            await self._check_messages(commits)
        if rules.max_file_size or rules.forbidden_paths:
            # A merge shows only what differs from all its parents. The rest is old, or in another new commit.
            await self._check_files(
                "commit", "--stdin", "--root", "-c", stdin=await blocking(lines_of, commits)
            )
            await self._check_other_tips(
                await blocking(lambda: {t for w in walks for t in w.tips.values()} - commits)
            )
            await self._check_default_branch(walks)
        refused = await self._merges(commands, walks)
        for walk in walks:
            refused |= await blocking(walk.refusals, self._faults)
        return refused

    async def _merges(self, commands: Sequence[RefCommand], walks: Sequence[Walk]) -> dict[bytes, str]:
        if not (patterns := self._rules.linear_history):
            return {}
        if patterns is not True:
            is_bound = partial(matches, patterns)
            bound = (command for command in commands if is_bound(command.name))
            walks = await new_commits.walks(self._before, bound, self._objects, is_bound)

        def in_walk(walk: Walk) -> dict[bytes, str]:
            merges = (commit for commit, parents in walk.parents.items() if len(parents) > 1)
            return walk.refusals(
                {m: by_rule("linear_history", f"commit {m.decode()} is a merge") for m in merges}
            )

        return {name: why for walk in walks for name, why in (await blocking(in_walk, walk)).items()}

    async def _check_messages(self, commits: Iterable[bytes]) -> None:
        async with aclosing(new_commits.described(self._objects, commits, ("%H", "%B"), MAX_TEXT)) as batches:
            async for batch in batches:
                await _match_each(self._note_message, batch)

    def _note_message(self, fields: Sequence[bytes]) -> None:
        wanted, forbidden = self._rules.commit_message, self._rules.forbidden_commit_message
        commit, message = fields
        text = message.rstrip(b"\n").decode(errors="replace").encode()
        if len(message) > MAX_TEXT:
            rule = "commit_message" if wanted else "forbidden_commit_message"
            why = f"is longer than {in_units(MAX_TEXT)}"
        elif wanted and not rule_patterns.expression(wanted).search(text):
            rule, why = "commit_message", f"does not match {cited(wanted.encode())}"
        elif forbidden and rule_patterns.expression(forbidden).search(text):
            rule, why = "forbidden_commit_message", f"matches {cited(forbidden.encode())}"
        else:
            return
        self._faults[commit] = by_rule(rule, f"the message of commit {commit.decode()} {why}")

    async def _check_default_branch(self, walks: Sequence[Walk]) -> None:
        """A merge can also take a file from an old commit, which the branch had deleted."""
        head = self._before.record.head
        walk, old = next((each for each in walks if head in each.tips), None), self._before.refs.get(head)
        if walk is None or old is None:
            return
        has_merge = await blocking(any, (len(each) > 1 for each in walk.parents.values()))
        if has_merge and not await blocking(walk.refusals, self._faults):
            await self._check_files(
                "commit", old.oid.decode(), walk.tips[head].decode(), owner=walk.tips[head]
            )

    async def _check_other_tips(self, tips: set[bytes]) -> None:
        """A tag may name a tree or a blob, with no commit around it."""
        empty_tree = empty_tree_id(self._before.record.object_format).decode()
        for oid, (kind, size) in (await self._kinds_and_sizes(tips)).items():
            if kind == b"tree":
                await self._check_files("tree", empty_tree, oid.decode(), owner=oid)
            elif kind == b"blob" and (why := self._too_large(size)):
                self._faults[oid] = by_rule("max_file_size", f"blob {oid.decode()} has {why}")

    async def _check_files(self, kind: str, *arguments: str, stdin: bytes = b"", owner: bytes = b"") -> None:
        files: list[_File] = []
        change: list[bytes] = []
        size = 0
        async with self._objects.stream(*_DIFF, *arguments, stdin=stdin) as output:
            async for fields in new_commits.fields_in(output, MAX_TEXT):
                for field in fields:
                    if change:
                        # A mode and an id for each parent, each followed by the commit's own, and a status.
                        mode, oid = change[len(change) // 2 - 1], change[-2]
                        if mode != _DELETED and owner not in self._faults:
                            files.append(_File(owner, field, None if mode == _SUBMODULE else oid))
                        change, size = [], size + len(field)
                    elif field.startswith(b":"):
                        change = field.split()
                    else:
                        owner = field
                if len(files) >= _FILES_AT_A_TIME or size > 16 * MAX_TEXT:
                    await self._note_files(kind, files)
                    files, size = [], 0
        await self._note_files(kind, files)

    async def _note_files(self, kind: str, files: Sequence[_File]) -> None:
        blobs = {file.blob for file in files if file.blob} if self._rules.max_file_size else set()
        sizes, globs = await self._kinds_and_sizes(blobs), self._rules.forbidden_paths

        def note(file: _File) -> None:
            owner, path, blob = file
            if globs and (len(path) > MAX_TEXT or rule_patterns.paths(globs).search(path)):
                rule, why = "forbidden_paths", ""
            elif blob and blob in sizes and (excess := self._too_large(sizes[blob][1])):
                rule, why = "max_file_size", f" with {excess}"
            else:
                return
            self._faults.setdefault(owner, by_rule(rule, f"{kind} {owner.decode()} has {cited(path)}{why}"))

        await _match_each(note, files)

    def _too_large(self, size: int) -> str | None:
        limit = self._rules.max_file_size
        return f"{size:,} bytes, and the limit is {limit:,}" if limit and size > limit else None

    async def _kinds_and_sizes(self, oids: set[bytes]) -> Mapping[bytes, tuple[bytes, int]]:
        """Without the blobs that a partial repository has left at its origin."""
        if not oids:
            return {}
        listing = await self._objects.git("cat-file", "--batch-check", "--buffer", stdin=lines_of(oids))
        lines = map(bytes.split, listing.splitlines())
        return await blocking(lambda: {each[0]: (each[1], int(each[2])) for each in lines if len(each) == 3})


async def misnamed_branches(record: Repository, commands: Sequence[RefCommand]) -> dict[bytes, str]:
    if not (wanted := record.rules.push_rules.branch_name):
        return {}
    refused = {}

    def note(command: RefCommand) -> None:
        name, old, new = command
        if new and not old and name.startswith(BRANCHES) and name != record.head:
            short = name[len(BRANCHES) : MAX_NAME].decode(errors="replace").encode()
            if not rule_patterns.expression(wanted).search(short):
                refused[name] = by_rule("branch_name", f"the name must match {cited(wanted.encode())}")

    if any(command.old is None for command in commands):
        await _match_each(note, commands)
    return refused


async def _match_each(note: Callable[[T], None], items: Iterable[T]) -> None:
    """In short turns, so that costly patterns delay other repositories little, and end with their push."""
    remaining = iter(items)

    def take_a_turn() -> bool:
        end = time.monotonic() + _TURN
        for item in remaining:
            note(item)
            if time.monotonic() > end:
                return True
        return False

    while await asyncio.get_running_loop().run_in_executor(_MATCHING, take_a_turn):
        pass
