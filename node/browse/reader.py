"""What every read of objects goes through: a slot, a view, limits on time and memory, and lazy fetching."""

import hashlib
import os
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Iterable, Iterator
from contextlib import AsyncExitStack, aclosing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import NoReturn, TypeVar

import msgspec

from millpond.cluster.errors import MillpondError, NotFound
from millpond.cluster.git.refnames import cited
from millpond.cluster.rpc.browse import Commit, TreeEntry
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.response_writer import FileRange
from millpond.cluster.runtime.threads import blocking
from millpond.node.browse import limits
from millpond.node.browse.worker_pool import WorkerPool
from millpond.node.browse.worker_tasks import Find, FindCommits, Found, ReadCommits, Task, WorkerRequest
from millpond.node.context import SetContext
from millpond.node.git.command import Git, GitFailed, Unreadable
from millpond.node.git.ids import Ids
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.reads.pack_cache import Key, PackCache
from millpond.node.replicas import revisions
from millpond.node.replicas.applier import Version

T = TypeVar("T")

LITERAL_PATHS = {"GIT_LITERAL_PATHSPECS": "1"}


def pathspec(path: bytes) -> tuple[str, ...]:
    """The last arguments of a git command that runs with LITERAL_PATHS. An empty path is the root."""
    return ("--", os.fsdecode(path)) if path else ()


class MissingBlobs(Exception):
    """Blobs that the origin may have promised. If they cannot be fetched, `otherwise` gives the error.

    A read that learns of its needs one after another gives each a `step` of its own.
    """

    def __init__(
        self, oids: Iterable[bytes], otherwise: Callable[[], MillpondError] | None = None, step: bytes = b""
    ) -> None:
        self.oids = oids
        self.otherwise = otherwise
        self.step = step


@dataclass(frozen=True)
class RepositoryReader:
    """One repository at one generation, and the means to read its objects."""

    git: Git
    version: Version
    view: Path
    runner: "ReadRunner"
    route: GitRequest
    _guesses: dict[bytes, bytes] = field(default_factory=dict)
    """The revisions that were given as ids, and so may name nothing."""

    async def ask(self, task: Task, kind: type[T]) -> T:
        response = await self.runner.workers.run(WorkerRequest(os.fsencode(self.view.absolute()), task))
        if response.fault is None:
            return msgspec.msgpack.decode(response.payload, type=kind)
        if response.fault == "memory":
            raise limits.out_of_memory()
        if response.fault == "unreadable":
            raise Unreadable
        oid = msgspec.msgpack.decode(response.payload, type=bytes)
        guess = self._guesses.get(oid)
        raise MissingBlobs([oid], partial(revisions.unknown, self.version, guess) if guess else None)

    async def cached(
        self, key: tuple[object, ...], work: Callable[["RepositoryReader"], Awaitable[bytes]]
    ) -> bytes:
        """The result of `work`, which identical reads of one generation share through the pack cache.

        The key must have all that the result depends on, with object ids in place of revisions.
        """

        async def run() -> AsyncGenerator[bytes, None]:
            # It may outlast the read that began it, and with that this view.
            async with self.runner.context.views.shared(self.version) as view:
                yield await work(replace(self, view=view))

        digest = hashlib.sha256(msgspec.msgpack.encode(key)).digest()
        stored = self.runner.cache.get_or_run(Key.of(self.route, self.version.record, b"read " + digest), run)
        async with aclosing(stored) as pieces:
            return b"".join([await _bytes_of(piece) async for piece in pieces])

    async def resolve(self, revision: bytes, kind: str = "object") -> bytes:
        """`kind` decides between objects whose ids begin alike. A whole id may name nothing."""
        if not (oid := revisions.known_at_once(self.version, revision)):
            oid = await revisions.resolve(self.git, self.view, self.version, revision, kind)
        elif oid == revision.lower():
            self._guesses[oid] = revision
        return oid

    async def find(
        self, revision: bytes, path: bytes = b"", max_content: int = -1, *, kind: str = "object"
    ) -> Found:
        return await self.ask(Find(await self.resolve(revision, kind), path, max_content), Found)

    async def commits(self, starts: list[bytes]) -> list[Commit | None]:
        """For the first page of these results of `resolve`, the commit that each leads to."""
        found = await self.ask(FindCommits(starts), list[Commit | bytes | None])
        await self.promised([each for each in found if isinstance(each, bytes)])
        return [each if isinstance(each, Commit) else None for each in found]

    async def promised(self, absent: Collection[bytes]) -> Ids:
        """The promised blobs among these objects. Any other is damage, unless it was a caller's guess."""
        if not absent:
            return Ids()
        packs = self.version.packs_with_pool
        promised = await blocking(lambda: PromisedBlobs.of(self.view, packs).cover(absent))
        if await blocking(lambda: set(absent).difference(promised, self._guesses)):
            raise Unreadable
        return promised

    async def commit_id(self, revision: bytes) -> bytes:
        return self.commit_in(await self.find(revision, kind="commit"), revision)

    async def commit(self, oid: bytes) -> Commit:
        return (await self.ask(ReadCommits([oid]), list[Commit]))[0]

    def commit_in(self, found: Found, revision: bytes) -> bytes:
        if found.commit is None:
            raise revisions.unknown(self.version, revision, "commit")
        return found.commit

    def entry_in(self, found: Found, revision: bytes, path: bytes) -> TreeEntry:
        if found.entry is None:
            raise self.missing("path", revision, path)
        return found.entry

    def missing(self, kind: str, revision: bytes, path: bytes, why: str = "") -> NotFound:
        what = f"{kind} {cited(path)}" if path else kind
        return NotFound(f"{self.version.record.path} has no {what} at {cited(revision)}{why}")


@dataclass(frozen=True)
class ReadRunner:
    """Runs a read with fresh readers, and turns git's failures into errors for the client."""

    context: SetContext
    workers: WorkerPool
    cache: PackCache
    timeout: float

    async def read(self, work: Callable[..., Awaitable[T]], *routes: GitRequest) -> T:
        """`work` gets a reader for each route. It runs again if it lacks blobs that can be fetched."""
        versions: list[Version] = []
        steps: set[bytes] = set()
        while len(steps) < limits.MAX_LOADS:
            try:
                return await self._once(work, routes, versions)
            except MissingBlobs as missing:
                if missing.step in steps or not any(each.record.origin for each in versions):
                    self._give_up(missing, versions)
                steps.add(missing.step)
                # No slot is held meanwhile, so a slow origin never holds up what is stored.
                for route in routes:
                    await self.context.lazy_fetcher.provide(
                        await self.context.route_check.latest(route), missing.oids
                    )
        raise limits.too_many_loads()

    @contextmanager
    def explaining(self, *versions: Version) -> Iterator[None]:
        with self.context.suspects.reporting(*(version.record for version in versions)):
            try:
                yield
            except GitFailed as failure:
                if refusal := limits.refusal_for(failure):
                    raise refusal from None
                raise

    async def _once(
        self, work: Callable[..., Awaitable[T]], routes: tuple[GitRequest, ...], versions: list[Version]
    ) -> T:
        """Fills `versions`. If it was filled before, its refs are kept, so that the same blobs are needed."""
        context, git = self.context, self.context.git.limited(limits.MEMORY)
        async with context.admissions.browsing.slot(routes[0]), AsyncExitStack() as stack:
            first = await context.route_check.for_read(routes[0])
            now = [first, *[await context.route_check.sibling(first, route) for route in routes[1:]]]
            versions[:] = [replace(new, refs=old.refs) for new, old in zip(now, versions or now, strict=True)]
            readers = [
                RepositoryReader(
                    git, each, await stack.enter_async_context(context.views.shared(each)), self, route
                )
                for each, route in zip(versions, routes, strict=True)
            ]
            with self.explaining(*versions):
                async with limits.within(self.timeout):
                    return await work(*readers)

    def _give_up(self, missing: MissingBlobs, versions: Iterable[Version]) -> NoReturn:
        if missing.otherwise:
            raise missing.otherwise() from None
        with self.explaining(*versions):
            raise Unreadable


async def _bytes_of(piece: bytes | FileRange) -> bytes:
    if isinstance(piece, FileRange):
        return await blocking(os.pread, piece.descriptor, piece.size, piece.offset)
    return piece
