"""On the leader: makes a repository, and its pool if need be, from the files of an intake, in one entry."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.gates import gate
from millpond.cluster.raft import Group
from millpond.cluster.rpc import messages as m
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.contents import Consignment
from millpond.cluster.state.records import File
from millpond.cluster.threads import blocking
from millpond.node.access import Access
from millpond.node.backup.inspection import Inspection
from millpond.node.backup.intakes import Intakes
from millpond.node.git import layout
from millpond.node.git.command import Git
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import Scratch
from millpond.node.writes.proposer import Proposal


class Installer:
    def __init__(
        self,
        node: str,
        git: Git,
        scratch: Scratch,
        group: Group[e.Verdict | None],
        applier: Applier,
        access: Access,
        views: Views,
        intakes: Intakes,
    ) -> None:
        self._node, self._git, self._scratch, self._group = node, git, scratch, group
        self._applier, self._access, self._views, self._intakes = applier, access, views, intakes

    async def install(self, proposal: Proposal, wish: m.Install) -> e.Verdict | None:
        if wish.repository_id not in self._applier.state.catalog.records:
            try:
                async with self._intakes.unpacked(wish.holder, wish.intake, wish.consignment) as unpacked:
                    command = await self._prepare(proposal, wish, *unpacked)
                    await gate("install-checked", self._node)
                    return await proposal.submit(command)
            except (InvalidRequest, NotFound):
                # A refusal is final, and an earlier attempt may have succeeded while the files were there.
                await self._group.read_barrier()
                if wish.repository_id not in self._applier.state.catalog.records:
                    raise
        return e.Verdict(0, wish.repository_id)

    async def _prepare(
        self, proposal: Proposal, wish: m.Install, consignment: Consignment, paths: Mapping[File, Path]
    ) -> e.InstallRepository:
        pooled = consignment.pool
        if (pooled is not None) != (wish.pool_origin is not None or wish.grows_pool):
            raise InvalidRequest(
                "a consignment has a pool if it starts a network or grows one, and only then"
            )
        async with self._view(wish) as view:
            inspection = Inspection(self._git, wish.object_format, paths, wish.origin is not None, view)
            if pooled:
                await inspection.add(pooled)
            await inspection.add(consignment.objects, checked=self._intakes.holds.checked_in(wish.intake.id))
            plan, _ = await inspection.plan_refs(consignment.refs, consignment.head)

        refs = (
            await proposal.attach_made(partial(codec.encode_updates, plan.updates)) if plan.updates else None
        )
        await proposal.attach({file: paths[file] for file in consignment.stored_files})
        return e.InstallRepository(
            repository_id=wish.repository_id,
            path=wish.path,
            visibility=wish.visibility,
            head=consignment.head,
            object_format=wish.object_format,
            quota=wish.quota,
            checksum=plan.refs.checksum,
            refs=refs,
            objects=consignment.objects,
            pool_id=wish.pool_id,
            role=wish.role,
            pool=None if wish.grows_pool else pooled,
            pool_visibility=wish.pool_visibility,
            pool_growth=pooled.packs if pooled and wish.grows_pool else (),
            origin=wish.origin,
            protection=wish.protection,
        )

    @asynccontextmanager
    async def _view(self, wish: m.Install) -> AsyncIterator[Path]:
        """With what the repository can borrow. A pool loses no object, so what is found there stays."""
        if wish.borrows_from is None:
            async with self._scratch.folder("work") as path:
                await blocking(layout.make_scratch_repository, path, wish.object_format)
                yield path
            return
        pool = self._applier.state.catalog.pool(wish.borrows_from)
        if pool.object_format != wish.object_format:
            raise InvalidRequest(f"the network uses {pool.object_format}, and not {wish.object_format}")
        self._access.require_in_place(pool.id)
        async with self._views.private(await self._access.on_leader(pool.id)) as path:
            yield path
