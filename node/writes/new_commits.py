"""Finds the commits that are new to each ref of a change, whether or not its pack has them.

For a ref that moves, they are those that neither its old value nor the default branch reaches. For a new ref,
they are those that no branch or tag reaches. So history from before a rule stays usable where it is, but
cannot be merged into the default branch, and an unreachable or pooled commit is as new as a pushed one.
"""

from collections import defaultdict
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import BRANCHES, TAGS
from millpond.cluster.runtime.threads import blocking
from millpond.node.git.quarantine import walk_between
from millpond.node.replicas.applier import Version
from millpond.node.writes.incoming_objects import IncomingObjects

MAX_COMMITS = 2_000_000
"""Over all the walks of one change, since they are kept in memory."""


class TooManyCommits(Exception):
    pass


@dataclass(frozen=True)
class Walk:
    """The new commits of refs that have the same old history."""

    tips: Mapping[bytes, bytes]
    """What each ref is to point at, peeled, by its name."""
    parents: Mapping[bytes, Sequence[bytes]]
    """By commit, each after its parents."""

    def refusals(self, faults: Mapping[bytes, str]) -> dict[bytes, str]:
        """By ref, the fault of an oldest commit that it would gain, or of a tip that is no commit."""
        inherited: dict[bytes, str] = {}
        for commit, parents in self.parents.items() if faults else ():
            if fault := next(filter(None, map(inherited.get, parents)), None) or faults.get(commit):
                inherited[commit] = fault
        return {
            name: why for name, tip in self.tips.items() if (why := inherited.get(tip) or faults.get(tip))
        }


async def walks(
    before: Version,
    commands: Iterable[RefCommand],
    objects: IncomingObjects,
    counts: Callable[[bytes], bool] = lambda _: True,
) -> list[Walk]:
    """`counts` selects the refs whose history is old. One that a rule does not bind may have anything."""
    refs, head = (await before.without_hidden_refs()).refs, before.record.head
    default = refs.get(head) if counts(head) else None

    def by_old_history() -> dict[tuple[bytes, ...] | None, dict[bytes, bytes]]:
        groups: dict[tuple[bytes, ...] | None, dict[bytes, bytes]] = defaultdict(dict)
        for name, old, new in commands:
            if new and new != old and (tip := objects.tips.get(new)):
                known = (old, *([default.oid] if default and name != head else [])) if old else None
                groups[known][name] = tip.peeled or new
        return groups

    def every_tip() -> list[bytes]:
        return [ref.oid for name, ref in refs.under_each(BRANCHES, TAGS) if counts(name)]

    found, room = [], MAX_COMMITS
    for known, tips in (await blocking(by_old_history)).items():
        ends = await blocking(walk_between, tips.values(), known or await blocking(every_tip))
        # A client may give any id as the old one. The push is then refused later.
        walk = ("rev-list", "--parents", "--topo-order", "--reverse", "--ignore-missing", "--stdin")
        listing = bytearray()
        async with objects.stream(*walk, stdin=ends) as output:
            async for chunk in output:
                listing += chunk
                if (room := room - chunk.count(b"\n")) < 0:
                    raise TooManyCommits
        found.append(Walk(tips, await blocking(_parents_in, bytes(listing))))
    return found


def _parents_in(listing: bytes) -> dict[bytes, list[bytes]]:
    return {commit: parents for commit, *parents in map(bytes.split, listing.splitlines())}


def lines_of(oids: Iterable[bytes]) -> bytes:
    return b"".join(oid + b"\n" for oid in oids)


async def fields_in(output: AsyncIterator[bytes], limit: int) -> AsyncIterator[list[bytes]]:
    """The fields of git's `-z` output, some at a time. One of over `limit` bytes is cut to one byte more."""
    rest = b""
    async for chunk in output:
        *whole, rest = (field[: limit + 1] for field in (rest + chunk).split(b"\0"))
        yield whole


async def described(
    objects: IncomingObjects, commits: Iterable[bytes], placeholders: Sequence[str], limit: int
) -> AsyncGenerator[list[list[bytes]], None]:
    """The commits as `git log --format` shows them, in UTF-8, some at a time."""
    if not (lines := await blocking(lines_of, commits)):
        return
    command = ("log", "--no-walk=unsorted", "--no-mailmap", "-z", f"--format={'%x00'.join(placeholders)}")
    held: list[bytes] = []
    async with objects.stream(*command, "--stdin", stdin=lines) as output:
        async for fields in fields_in(output, limit):
            held += fields
            whole = len(held) - len(held) % len(placeholders)
            yield [held[at : at + len(placeholders)] for at in range(0, whole, len(placeholders))]
            del held[:whole]
