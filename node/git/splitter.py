"""Makes new packs from exact sets of objects, for when most packs must stay as they are."""

import secrets
from collections.abc import AsyncIterator, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from millpond.cluster.git.refnames import BRANCHES
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git import layout, promisor
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.id_tables import ids_in_indexes
from millpond.node.git.ids import Ids
from millpond.node.git.packs import NewPack
from millpond.node.git.refs import Ref, RefTable
from millpond.node.git.repack import Repacker


@dataclass(frozen=True)
class Repacked:
    packs: Sequence[NewPack]
    commit_graph: dict[File, Path] = field(default_factory=dict)


class Splitter(Repacker):
    """Walks use no bitmap: one may have come from an import, and what a walk misses is deleted."""

    def __init__(self, git: Git, path: Path, object_format: ObjectFormat, *, is_partial: bool) -> None:
        super().__init__(git, path, object_format)
        self.is_partial = is_partial
        self._walk_options = ("--missing=print",) if is_partial else ()

    @property
    def object_format(self) -> ObjectFormat:
        return self._format

    def unchanged(self, pack: Pack) -> NewPack:
        """One of the view's packs, to give to another record."""
        return NewPack(
            pack, {file: self._file(pack, name.rpartition(".")[2]) for name, file in pack.files.items()}
        )

    async def include(self, packs: Iterable[NewPack]) -> None:
        """Add new packs to the view."""
        for new in packs:
            await blocking(NewPack(new.pack.as_added(), new.sources).link_into, self._path / "objects/pack")

    async def stored_in(self, packs: Iterable[Pack]) -> Ids:
        return await blocking(
            lambda: ids_in_indexes((self._file(pack, "idx") for pack in packs), self._format)
        )

    async def reachable(
        self, tips: Iterable[bytes], packs: Sequence[Pack] = (), known: Iterable[bytes] = ()
    ) -> Ids:
        """What the tips and the packs' objects reach, promised blobs too. It may omit what `known` does."""
        walk = ("rev-list", "--objects", "--no-object-names", *self._walk_options, "--stdin")
        roots = self._roots(tips, packs, known)
        return await promisor.collect(self._git, self._path, walk, roots, None, rb"^\??([0-9a-f]+)$")

    async def lines(self, *command: str, stdin: AsyncIterator[bytes] | bytes) -> list[bytes]:
        """The output of a git command that only reads."""
        return (await self._git.run(self._path, *command, stdin=stdin)).splitlines()

    async def contents(self, oids: Ids) -> AsyncIterator[tuple[bytes, bytes, bytes]]:
        """The id, type and bytes of each object that is no blob."""
        options = ("cat-file", "--batch-check=%(objectname) %(objecttype)", "--buffer")
        linking = await promisor.collect(
            self._git, self._path, options, oids.lines(), None, rb"^([0-9a-f]+) (?:commit|tree|tag)$"
        )
        async with self._git.stream(
            self._path, "cat-file", "--batch", "--buffer", stdin=linking.lines()
        ) as output:
            pending = bytearray()
            async for chunk in output:
                pending += chunk
                while (start := pending.find(b"\n") + 1) > 0:
                    oid, kind, size = bytes(pending[:start]).split()
                    if len(pending) <= (end := start + int(size)):
                        break
                    yield oid, kind, bytes(pending[start:end])
                    del pending[: end + 1]

    async def size_in(self, pack: Pack, oids: Ids) -> int:
        """The bytes that these objects of the pack take in it."""
        env = await self._objects_of([self._file(pack, suffix) for suffix in ("pack", "idx")])
        options = ("cat-file", "--batch-check=%(objectsize:disk)", "--buffer")
        total, rest = 0, b""
        async with self._git.stream(self._path, *options, stdin=oids.lines(), env=env) as output:
            async for chunk in output:
                lines, _, rest = (rest + chunk).rpartition(b"\n")
                total += sum(map(int, lines.split()))
        return total

    async def pack(self, oids: Ids) -> list[NewPack]:
        """Just these objects, in one pack. No pack if there are none."""
        return await self._pack_objects(stdin=oids.lines()) if oids else []

    async def split(self, pack: Pack, oids: Ids) -> tuple[Repacked, list[NewPack]]:
        """The pack without these objects, and these. What is left of a base pack is one too."""
        taken = await self.pack(oids)
        await self.include(taken)
        rest = await self.merge([pack], [new.pack for new in taken])
        if rest and pack.kind == "base":
            return await self.as_base(rest), taken
        return Repacked(rest), taken

    async def as_base(self, packs: Sequence[NewPack]) -> Repacked:
        """All their objects in one base pack, with a bitmap and a commit-graph if it needs no other."""
        path = self._path / f"base-{secrets.token_hex(4)}"

        def make() -> None:
            layout.make_scratch_repository(path, self._format)
            for new in packs:
                NewPack(new.pack.as_added(), new.sources).link_into(path / "objects/pack")

        await blocking(make)
        repacker, old = Repacker(self._git, path, self._format), [new.pack for new in packs]
        if not self.is_partial and await self._write_heads(path):
            return Repacked(await repacker.consolidate(old), await repacker.commit_graph())
        merged = packs if len(packs) == 1 else await repacker.merge(old, ())
        return Repacked([new.as_base() for new in merged])

    async def _write_heads(self, path: Path) -> bool:
        """Give a ref to each commit that has no child there. False if those reach a missing object."""
        commits = await promisor.objects_in(self._git, path, "objects", b"commit")
        options = ("rev-list", "--no-walk=unsorted", "--no-commit-header", "--format=%P", "--stdin")
        try:
            parents = await self._git.run(path, *options, stdin=commits.lines())
            heads = await blocking(lambda: commits - Ids(parents.split()))
            await self._git.run(path, "rev-list", "--objects", "--quiet", "--stdin", stdin=heads.lines())
        except GitFailed as failure:
            if failure.killed:
                raise
            return False

        def write() -> None:
            refs = RefTable().changed({BRANCHES + oid: Ref(oid) for oid in heads})
            (path / "packed-refs").write_bytes(refs.packed())

        await blocking(write)
        return True
