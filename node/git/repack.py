"""Makes new packs from a repository's objects, in a writable view. Nothing here touches a replica."""

import os
from collections.abc import AsyncIterator, Iterable, Sequence
from pathlib import Path

from millpond.cluster.errors import MillpondError
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.fault_check import FoundFaults
from millpond.node.git.fsck import Fault
from millpond.node.git.id_tables import object_ids
from millpond.node.git.ids import Ids, empty_tree_id
from millpond.node.git.packs import NewPack
from millpond.node.git.promisor import as_promisor_pack, file_of
from millpond.node.storage import disk

_PACKING = ("--non-empty", "--delta-base-offset", "--quiet")
_GRAPH = "objects/info/commit-graph"


class Incomplete(MillpondError):
    """New packs lack objects that they should have, and are thrown away."""


class Repacker:
    """`path` is a writable view, in which a member's pool is the alternate `pool/`."""

    _walk_options: tuple[str, ...] = ()

    def __init__(self, git: Git, path: Path, object_format: ObjectFormat) -> None:
        self._git = git
        self._path = path
        self._format = object_format

    async def pack_reachable(
        self,
        tips: Iterable[bytes],
        *,
        packs: Sequence[Pack] = (),
        known: Iterable[bytes] = (),
        pooled: bool = False,
    ) -> list[NewPack]:
        """What the tips and the objects in `packs` reach, less what `known` reaches. Nothing else gets in.

        What the pool holds is left out too, unless `pooled`.
        """
        roots = self._roots(tips, packs, known)
        return await self._pack_objects("--revs", *(() if pooled else ("--local",)), stdin=roots)

    async def pack_non_promisor(
        self, tips: Iterable[bytes], packs: Sequence[Pack] = (), known: Iterable[bytes] = ()
    ) -> list[NewPack]:
        """As `pack_reachable`, for when the promisor packs stay as they are."""
        return await self.pack_reachable(tips, packs=packs, known=known)

    def as_ordinary(self) -> "Repacker":
        """A repacker that treats a missing blob as a fault, and no pack as a promisor pack."""
        return Repacker(self._git, self._path, self._format)

    async def reaches(self, tips: Iterable[bytes], others: Iterable[bytes]) -> bool:
        """Whether `tips` certainly reach all that `others` do."""
        roots = self._roots(others, (), tips)
        walk = ("rev-list", "--objects", *self._walk_options, "--stdin")
        async with self._git.stream(self._path, *walk, stdin=roots) as beyond:
            return await anext(beyond, None) is None

    async def merge(self, packs: Sequence[Pack], kept: Sequence[Pack]) -> list[NewPack]:
        """Every object of `packs` that is in none of `kept`."""
        listed = {pack.name: f"pack-{pack.name}.pack\n" for pack in packs}
        listed |= {pack.name: f"^pack-{pack.name}.pack\n" for pack in kept}
        merged = await self._pack_objects("--stdin-packs", stdin="".join(listed.values()).encode())
        await self._require_lossless(packs, merged, kept)
        return merged

    async def consolidate(self, packs: Sequence[Pack]) -> list[NewPack]:
        """All of a pool in one pack with a bitmap, reachable or not. The refs here are its members' tips."""
        # One island for branches and tags, so that a clone never needs a dead object as a delta's base.
        islands = {"GIT_CONFIG_PARAMETERS": "'pack.island=^refs/heads/' 'pack.island=^refs/tags/'"}
        # Without --all git writes no bitmap, and does not say so.
        options = ("--revs", "--all", "--keep-unreachable", "--delta-islands", "--write-bitmap-index")
        merged = await self._pack_objects(*options, env=islands)
        await self._require_lossless(packs, merged, ())
        return [new.as_base() for new in merged]

    async def repack(self, packs: Sequence[Pack], *, bitmap: bool, keep_since: int | None) -> list[NewPack]:
        """A base pack of what the refs reach, and one of the unreachable objects found since `keep_since`."""

        def collect() -> list[NewPack]:
            folder = self._path / "objects/pack"
            found = [NewPack.read(folder, path.stem.removeprefix("pack-")) for path in folder.glob("*.idx")]
            return [new if new.pack.mtimes else new.as_base() for new in found]

        await blocking(self._start_grace_period, packs)
        unreachable = (
            ("-a",) if keep_since is None else ("--cruft", f"--cruft-expiration=@{keep_since} +0000")
        )
        bitmaps = "--write-bitmap-index" if bitmap else "--no-write-bitmap-index"
        await self._git.run(self._path, "repack", "-d", "-l", "-n", "-q", bitmaps, *unreachable)
        return await blocking(collect)

    async def pack_promising(self, orphans: Ids) -> list[NewPack]:
        """A pack with a made-up tree of these blobs, whose own trees are gone.

        Stock git counts a blob as promised only if a tree in a promisor pack names it.
        """
        entries = await blocking(lambda: b"".join(b"100644 blob %b\t%b\n" % (oid, oid) for oid in orphans))
        env = await self._objects_of([])
        tree = await self._git.run(self._path, "mktree", "--missing", stdin=entries, env=env)
        return [
            await blocking(as_promisor_pack, new, orphans)
            for new in await self._pack_objects(stdin=tree, env=env)
        ]

    async def commit_graph(self) -> dict[File, Path]:
        """Empty if the refs reach no commit."""
        await blocking(disk.remove, self._path / _GRAPH)
        await self._git.run(self._path, "commit-graph", "write", "--reachable", "--no-progress")
        path = self._path / _GRAPH
        return {await blocking(disk.identify, path): path} if path.exists() else {}

    async def require_connected(
        self, tips: Iterable[bytes], known: Iterable[bytes], new: Sequence[NewPack]
    ) -> None:
        """The tips must be complete in the new packs alone: with no pool, and none of the old packs."""
        env = await self._objects_of([path for pack in new for path in pack.sources.values()])
        try:
            roots = self._roots(tips, (), known)
            await self._git.run(
                self._path, "rev-list", "--objects", "--quiet", "--stdin", stdin=roots, env=env
            )
        except GitFailed as failure:
            raise Incomplete(f"the copy of the objects is not complete ({failure.cause})") from None

    async def faults_in(self, new: Sequence[NewPack]) -> list[Fault]:
        """The acceptable faults of these packs. Otherwise they must together pass the checks of a push."""
        found = FoundFaults()
        env = await self._objects_of([path for pack in new for path in pack.sources.values()])
        for each in new:
            path = f"trial/pack/pack-{each.pack.name}.pack"
            command = ("index-pack", self._git.strict, "--verify", path)
            await self._git.run(self._path, *command, env=env, on_stderr_line=found.read_warning)
        return found.all

    async def overlaps_pool(self, pack: Pack) -> bool:
        return await self._finds(self._ids_in([pack]), {"GIT_OBJECT_DIRECTORY": "pool"}, missing=False)

    async def parents_of(self, packs: Sequence[Pack]) -> set[bytes]:
        """The parents of these packs' commits, among which is where a member's history enters its pool."""
        options = ("--no-walk=unsorted", "--parents", "--stdin")
        stdout = await self._git.run(self._path, "rev-list", *options, stdin=self._ids_in(packs))
        return {parent for line in stdout.splitlines() for parent in line.split()[1:]}

    async def existing(self, oids: Iterable[bytes]) -> set[bytes]:
        queries = b"".join(oid + b"\n" for oid in oids)
        stdout = await self._git.run(
            self._path, "cat-file", "--batch-check=%(objectname)", "--buffer", stdin=queries
        )
        return {line for line in stdout.splitlines() if not line.endswith(b" missing")}

    async def _require_lossless(
        self, old: Sequence[Pack], new: Sequence[NewPack], kept: Sequence[Pack]
    ) -> None:
        """This may be the only copy of the objects, so git is not taken at its word."""
        files = [path for pack in new for path in pack.sources.values()]
        files += [self._file(pack, suffix) for pack in kept for suffix in ("pack", "idx")]
        if await self._finds(self._ids_in(old), await self._objects_of(files), missing=True):
            raise Incomplete("a repack left out objects, so its result was thrown away")

    async def _finds(self, oids: AsyncIterator[bytes], env: dict[str, str], *, missing: bool) -> bool:
        """Whether any of the objects is missing, or else whether any is present."""
        options = ("--batch-check=%(objectname)", "--buffer")
        empty_tree = empty_tree_id(self._format)
        async with self._git.stream(self._path, "cat-file", *options, stdin=oids, env=env) as responses:
            rest = b""
            async for chunk in responses:
                lines, _, rest = (rest + chunk).rpartition(b"\n")
                found = set(lines.splitlines()) - {empty_tree}
                if any(line.endswith(b" missing") == missing for line in found):
                    return True
        return False

    async def _objects_of(self, files: Sequence[Path]) -> dict[str, str]:
        """The environment in which git sees only these files."""

        def make() -> None:
            disk.remove(self._path / "trial")
            (self._path / "trial/pack").mkdir(parents=True)
            for name, path in {path.name: path for path in files}.items():
                disk.link(path, self._path / "trial/pack" / name)

        await blocking(make)
        return {"GIT_OBJECT_DIRECTORY": "trial"}

    async def _pack_objects(
        self, *options: str, stdin: bytes | AsyncIterator[bytes] = b"", env: dict[str, str] | None = None
    ) -> list[NewPack]:
        folder = self._path / "new"
        await blocking(folder.mkdir, exist_ok=True)
        stdout = await self._git.run(
            self._path, "pack-objects", *_PACKING, *options, "new/pack", stdin=stdin, env=env
        )
        return [await blocking(NewPack.read, folder, name) for name in stdout.decode().split()]

    async def _roots(
        self, tips: Iterable[bytes], packs: Sequence[Pack], known: Iterable[bytes]
    ) -> AsyncIterator[bytes]:
        yield b"".join([*(oid + b"\n" for oid in tips), *(b"^%b\n" % oid for oid in known)])
        async for lines in self._ids_in(packs):
            yield lines

    async def _ids_in(self, packs: Sequence[Pack]) -> AsyncIterator[bytes]:
        for pack in packs:
            batches = object_ids(self._file(pack, "idx"), self._format)
            while lines := await blocking(next, batches, b""):
                yield lines

    def _file(self, pack: Pack, suffix: str) -> Path:
        return file_of(self._path, pack, suffix)

    def _start_grace_period(self, packs: Sequence[Pack]) -> None:
        """Git dates an unreachable object by its pack. The grace period starts when we find it."""
        for pack in packs:
            os.utime(self._file(pack, "pack"))
