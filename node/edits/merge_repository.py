"""The scratch repository of one merge. It borrows the objects of both sides, and keeps what git writes."""

import os
import zlib
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.runtime.threads import blocking
from millpond.node.context import SetContext
from millpond.node.edits.objects import Kind, id_of, with_header
from millpond.node.git import layout, promisor
from millpond.node.git.command import Git
from millpond.node.git.ids import Ids, empty_tree_id
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.replicas import revisions
from millpond.node.replicas.applier import Version

ADVICE = "make it in a clone, and push it"
"""The end of the message for a merge that a node will not make."""


@dataclass(frozen=True)
class MergeSide:
    version: Version
    view: Path


class MergeRepository:
    """Its config is the node's own, so no attribute of a repository can name a program for git to run."""

    def __init__(self, context: SetContext, git: Git, path: Path, stack: AsyncExitStack) -> None:
        self.git = git
        self.path = path
        self._context = context
        self._stack = stack
        self._sides: dict[int, MergeSide] = {}

    @classmethod
    @asynccontextmanager
    async def open(
        cls, context: SetContext, target: Version, source: Version, git: Git | None = None
    ) -> AsyncIterator["MergeRepository"]:
        async with AsyncExitStack() as stack:
            folder = await stack.enter_async_context(context.scratch.folder("merge"))
            repository = cls(context, git or context.git, folder, stack)
            await blocking(layout.make_scratch_repository, repository.path, target.record.object_format)
            for version in [target] if source is target else [target, source]:
                await repository._add_alternate(version)
            with context.suspects.reporting(target.record, source.record):
                yield repository

    @property
    def target(self) -> MergeSide:
        return next(iter(self._sides.values()))

    @property
    def source(self) -> MergeSide:
        return next(reversed(self._sides.values()))

    @property
    def is_partial(self) -> bool:
        return any(side.version.record.origin for side in self._sides.values())

    @property
    def empty_tree(self) -> bytes:
        return empty_tree_id(self.target.version.record.object_format)

    async def resolve(self, revision: bytes) -> bytes:
        """A commit of the source. Call it before `load`, whose versions have the hidden refs too."""
        return await revisions.resolve(self.git, self.source.view, self.source.version, revision)

    async def tree_of(self, commit: bytes) -> bytes:
        return (await self.git.run(self.path, "rev-parse", "--verify", f"{commit.decode()}^{{tree}}")).strip()

    async def store(self, kind: Kind, data: bytes) -> bytes:
        """Write a loose object, and return its id. That takes no process, and a rebase writes thousands."""

        def write() -> bytes:
            oid = id_of(kind, data, self.target.version.record.object_format)
            file = self.path / "objects" / oid[:2].decode() / oid[2:].decode()
            if not file.exists():
                file.parent.mkdir(exist_ok=True)
                file.write_bytes(zlib.compress(with_header(kind, data), 1))
            return oid

        return await blocking(write)

    async def lacking_in(self, side: MergeSide, oids: Ids) -> Ids:
        """Those that the side neither has nor is promised."""
        version, lacking = side.version, await promisor.absent_among(self.git, side.view, oids)
        if not version.record.origin:
            return lacking
        return await blocking(PromisedBlobs.of(side.view, version.packs_with_pool).leave_out, lacking)

    async def merge_bases(self, one: bytes, other: bytes) -> list[bytes]:
        return await revisions.merge_bases(self.git, self.path, one, other)

    async def load(self, blobs: Iterable[bytes]) -> None:
        """Fetch the blobs that neither side has, each through the first side that has been promised it."""
        if not self.is_partial:
            return
        absent = await blocking(Ids, blobs)
        for side in list(self._sides.values()):
            if absent := await promisor.absent_among(self.git, self.path, absent):
                await self._add_alternate(await self._context.lazy_fetcher.provide(side.version, absent))

    @asynccontextmanager
    async def pack_for(
        self, new: bytes, known: Iterable[bytes]
    ) -> AsyncIterator[AsyncIterator[bytes] | None]:
        """A pack of what `new` reaches, less what the target has or is promised. The target has `known`."""
        walk = ("rev-list", "--objects", "--no-object-names", "--missing=print", "--stdin")
        ends = b"%b\n%b" % (new, b"".join(b"^%b\n" % oid for oid in known))
        reached = await promisor.collect(self.git, self.path, walk, ends, None, rb"^\??([0-9a-f]+)$")
        if not (lacking := await self.lacking_in(self.target, reached)):
            yield None
            return
        # Git claims to have the empty tree whether or not it is stored.
        lacking |= await Ids([self.empty_tree]).among(reached)
        await self.load(lacking)
        command = ("pack-objects", "--stdout", "--quiet", "--delta-base-offset")
        async with self.git.stream(self.path, *command, stdin=lacking.lines()) as pack:
            yield self._reporting_damage(pack)

    async def _reporting_damage(self, pack: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        """Without this, a failure to make the pack would be blamed on the pack, and refused for good."""
        with self._context.suspects.reporting(self.target.version.record, self.source.version.record):
            async for chunk in pack:
                yield chunk

    async def _add_alternate(self, version: Version) -> None:
        view = await self._stack.enter_async_context(self._context.views.shared(version))
        self._sides[version.record.id] = MergeSide(version, view)
        objects = self.path / "objects"
        lines = (os.path.relpath(side.view / "objects", objects) + "\n" for side in self._sides.values())
        await blocking((objects / "info/alternates").write_text, "".join(lines))
