"""Makes new packs from a partial repository's objects. No pack mixes promisor and non-promisor objects.

Promisor packs refer only to each other and to the blobs that they promise. So pruning non-promisor objects
cannot break them.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Pack, Repository
from millpond.node.git import promisor
from millpond.node.git.command import Git
from millpond.node.git.ids import Ids
from millpond.node.git.packs import NewPack
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.git.repack import Incomplete, Repacker


class PartialRepacker(Repacker):
    """Every blob that the new packs lack stays promised."""

    _walk_options = ("--missing=allow-any",)

    def __init__(self, git: Git, path: Path, record: Repository, pool: Repository | None) -> None:
        super().__init__(git, path, record.object_format)
        self._own = record.packs
        self._pooled = pool.packs if pool else ()
        self._promisor_packs = [pack for pack in (*self._own, *self._pooled) if pack.promisor]

    async def absent(self, tips: Iterable[bytes], packs: Sequence[Pack]) -> Ids:
        return await promisor.absent_below(self._git, self._path, self._roots(tips, packs, ()))

    async def pack_reachable(
        self,
        tips: Iterable[bytes],
        *,
        packs: Sequence[Pack] = (),
        known: Iterable[bytes] = (),
        pooled: bool = False,
    ) -> list[NewPack]:
        """The promisor lists are rebuilt too, so that nothing stays promised that the tips do not reach."""
        tips = list(tips)
        known = list(known)
        staying = () if pooled else self._pooled
        non_promisor = await self._pack_without([*self._promisor_packs, *staying], tips, packs, known)
        copies = await self._pack_promisor(tips, packs, known, non_promisor, staying)
        promisor_packs = [
            await blocking(promisor.as_promisor_pack, new, await self._promised_by(new)) for new in copies
        ]

        needed = await promisor.absent_below(self._git, self._path, self._roots(tips, packs, known))
        await blocking(needed.add, await self._promised_among(non_promisor))
        lists = [self._file(pack, "promisor") for pack in staying if pack.promisor]
        orphans = await blocking(PromisedBlobs([*lists, *_lists_of(promisor_packs)]).leave_out, needed)
        return [*non_promisor, *promisor_packs, *(await self.pack_promising(orphans) if orphans else ())]

    async def pack_non_promisor(
        self, tips: Iterable[bytes], packs: Sequence[Pack] = (), known: Iterable[bytes] = ()
    ) -> list[NewPack]:
        return await self._pack_without([*self._promisor_packs, *self._pooled], tips, packs, known)

    async def merge(self, packs: Sequence[Pack], kept: Sequence[Pack]) -> list[NewPack]:
        if not packs[0].promisor:
            return await super().merge(packs, kept)
        # Nothing is left out, so there is always a pack to carry the promises.
        (merged,) = await super().merge(packs, ())
        same_name = [pack for pack in self._own if pack.name == merged.pack.name]
        listed = await blocking(Ids, PromisedBlobs.of(self._path, [*packs, *same_name]))
        env = await self._objects_of(list(merged.sources.values()))
        still_missing = await promisor.absent_among(self._git, self._path, listed, env)
        return [await blocking(promisor.as_promisor_pack, merged, still_missing)]

    async def repack(self, packs: Sequence[Pack], *, bitmap: bool, keep_since: int | None) -> list[NewPack]:
        """Repack the non-promisor objects alone. `git repack` would write all the promisor ones again."""
        stdout = await self._git.run(self._path, "for-each-ref", "--format=%(objectname)")
        base = await self.pack_non_promisor(stdout.split())
        unreachable = []
        if keep_since is not None:
            old = [pack for pack in packs if not pack.promisor]
            await blocking(self._start_grace_period, old)
            staying = [*self._promisor_packs, *self._pooled, *(new.pack for new in base)]
            listed = {pack.name: f"-pack-{pack.name}.pack\n" for pack in old}
            listed |= {pack.name: f"pack-{pack.name}.pack\n" for pack in staying}
            options = ("--cruft", f"--cruft-expiration=@{keep_since} +0000")
            unreachable = await self._pack_objects(
                *options, stdin="".join(listed.values()).encode(), env=await self._all_with(base)
            )
        return [*(new.as_base() for new in base), *unreachable]

    async def require_connected(
        self, tips: Iterable[bytes], known: Iterable[bytes], new: Sequence[NewPack]
    ) -> None:
        env = await self._objects_of([path for pack in new for path in pack.sources.values()])
        absent = await promisor.absent_below(self._git, self._path, self._roots(tips, (), known), env=env)
        if await blocking(PromisedBlobs(_lists_of(new)).leave_out, absent):
            raise Incomplete("the copy of the objects lacks some that are not promised")

    async def _pack_promisor(
        self,
        tips: Sequence[bytes],
        packs: Sequence[Pack],
        known: Sequence[bytes],
        non_promisor: Sequence[NewPack],
        staying: Sequence[Pack],
    ) -> list[NewPack]:
        """The promisor objects that the roots reach, less those in the promisor packs of `staying`."""
        theirs = [pack for pack in staying if not pack.promisor]
        pushed = (
            await self._pack_without(self._promisor_packs, tips, packs, known) if theirs else non_promisor
        )
        return await self._pack_without(
            [pack for pack in staying if pack.promisor], tips, packs, known, pushed
        )

    async def _pack_without(
        self,
        others: Sequence[Pack],
        tips: Iterable[bytes],
        packs: Sequence[Pack],
        known: Iterable[bytes],
        new: Sequence[NewPack] = (),
    ) -> list[NewPack]:
        """What the roots reach, and is neither in `others` nor in `new`."""
        kept = (f"--keep-pack=pack-{pack.name}.pack" for pack in (*others, *(each.pack for each in new)))
        roots, env = self._roots(tips, packs, known), await self._all_with(new)
        return await self._pack_objects(
            "--revs", "--no-sparse", *self._walk_options, *kept, stdin=roots, env=env
        )

    async def _all_with(self, new: Sequence[NewPack]) -> dict[str, str]:
        """An environment with all packs in one directory, since --keep-pack ignores those of an alternate."""
        added = (path for each in new for path in each.sources.values())
        return await self._objects_of([*self._files_of([*self._own, *self._pooled]), *added])

    async def _promised_by(self, new: NewPack) -> Ids:
        trial = await self._objects_of(list(new.sources.values()))
        roots = await promisor.objects_in(self._git, self._path, trial["GIT_OBJECT_DIRECTORY"], b"commit|tag")
        env = await self._objects_of(self._files_of(self._promisor_packs))
        return await promisor.absent_below(
            self._git, self._path, roots.lines(), "--no-walk=unsorted", env=env
        )

    async def _promised_among(self, non_promisor: Sequence[NewPack]) -> Ids:
        """Promised blobs that were also pushed here. They must stay promised, in case they are pruned."""
        trial = await self._objects_of([path for new in non_promisor for path in new.sources.values()])
        blobs = await promisor.objects_in(self._git, self._path, trial["GIT_OBJECT_DIRECTORY"], b"blob")
        return await blocking(PromisedBlobs.of(self._path, self._promisor_packs).cover, blobs)

    def _files_of(self, packs: Iterable[Pack]) -> list[Path]:
        return [self._file(pack, name.rpartition(".")[2]) for pack in packs for name in pack.files]


def _lists_of(packs: Iterable[NewPack]) -> list[Path]:
    return [new.sources[new.pack.promisor] for new in packs if new.pack.promisor]
