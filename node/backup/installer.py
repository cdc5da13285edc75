"""On the leader: makes a repository, and its pool if need be, from the files of an intake, in one entry."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import msgspec

from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.gates import gate
from millpond.cluster.raft import Group
from millpond.cluster.rpc import messages as m
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.contents import Consignment
from millpond.cluster.threads import blocking
from millpond.node.access import Access
from millpond.node.backup.holds import Hold
from millpond.node.backup.inspection import Inspection
from millpond.node.backup.intakes import Intakes
from millpond.node.git import layout
from millpond.node.git.command import Git
from millpond.node.replicas.applier import Applier
from millpond.node.replicas.views import Views
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Scratch
from millpond.node.writes.proposer import Proposal

_LONGEST_LISTING = 3 * 1024 * 1024
"""Its packs must fit in an entry."""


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
                async with self._scratch.folder("install") as folder:
                    await blocking(folder.mkdir)
                    command = await self._prepare(proposal, wish, Hold("", folder))
                    await gate("install-checked", self._node)
                    return await proposal.submit(command)
            except (InvalidRequest, NotFound):
                # A refusal is final, and an earlier attempt may have succeeded while the files were there.
                await self._group.read_barrier()
                if wish.repository_id not in self._applier.state.catalog.records:
                    raise
        return e.Verdict(0, wish.repository_id)

    async def _prepare(self, proposal: Proposal, wish: m.Install, files: Hold) -> e.InstallRepository:
        consignment = await self._consignment(wish, files)
        paths = {
            file: await self._intakes.fetch(file, wish.holder, wish.intake, files)
            for file in consignment.files
        }
        async with self._view(wish) as view:
            inspection = Inspection(self._git, view, wish.object_format, paths)
            if consignment.pool:
                await inspection.add(consignment.pool)
            await inspection.add(consignment.objects)
            plan = await inspection.plan_refs(consignment.refs, consignment.head)

        refs = None
        if plan.updates:
            transaction = await blocking(codec.encode_updates, plan.updates)
            refs = await blocking(disk.identify, transaction)
            await proposal.attach({refs: transaction})
        await proposal.attach({file: path for file, path in paths.items() if file != consignment.refs})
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
            pool=consignment.pool,
        )

    async def _consignment(self, wish: m.Install, files: Hold) -> Consignment:
        if wish.consignment.size > _LONGEST_LISTING:
            raise InvalidRequest("the consignment lists too many packs; repack the repository first")
        path = await self._intakes.fetch(wish.consignment, wish.holder, wish.intake, files)
        try:
            consignment = msgspec.json.decode(await blocking(path.read_bytes), type=Consignment)
            msgspec.msgpack.encode(consignment)
        except (ValueError, OverflowError, RecursionError) as error:
            raise InvalidRequest(f"the consignment cannot be read: {error}") from None
        if (consignment.pool is None) != (wish.pool_origin is None):
            raise InvalidRequest("a consignment has a pool if it starts a network, and only then")
        return consignment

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
