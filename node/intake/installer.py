"""On the leader: makes a repository, and its pool if need be, from the files of an intake, in one entry."""

from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, nullcontext
from functools import partial
from pathlib import Path

from msgspec.structs import replace

from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.export import Objects, RepositoryExport
from millpond.cluster.state.network_rules import require_blocked_in
from millpond.cluster.state.records import File, LfsIndex, ObjectFormat, Pack, Repository, union
from millpond.cluster.version import FAMILY_LEVEL, MIRROR_LEVEL
from millpond.node.consensus.proposer import Proposal
from millpond.node.context import SetContext
from millpond.node.git import layout
from millpond.node.git.blocked import refusal
from millpond.node.git.quarantine import Quarantine, Tip
from millpond.node.git.refs import RefTable
from millpond.node.intake import lfs_check, small_check
from millpond.node.intake.intakes import Intakes
from millpond.node.intake.validation import PackValidation, creations, require_all_accepted
from millpond.node.lfs.lookup import reading_indexes
from millpond.node.writes import policy
from millpond.node.writes.incoming_objects import IncomingObjects
from millpond.node.writes.ref_plan import RefPlan

_BASES_REMEMBERED = 1000
_SMALL_REFS = 4096
"""So few refs are read on the event loop."""


class Installer:
    """An install can be repeated: it succeeds at once if the repository exists."""

    def __init__(self, context: SetContext, intakes: Intakes) -> None:
        self._context = context
        self._node = context.node
        self._git = context.git
        self._scratch = context.scratch
        self._group = context.group
        self._applier = context.applier
        self._views = context.views
        self._route_check = context.route_check
        self._intakes = intakes
        self._is_sound_alone: dict[tuple[ObjectFormat, File, File], bool] = {}
        """By the format, the data and the index of the packs that were last checked alone."""

    async def install(self, proposal: Proposal, request: m.Install) -> Decision:
        if request.repository_id not in self._applier.state.repositories.records:
            try:
                async with self._intakes.unpacked(request.holder, request.intake, request.export) as unpacked:
                    command = await self._prepare(proposal, request, *unpacked)
                    await failpoint("install-checked", self._node)
                    return await proposal.submit(command)
            except (InvalidRequest, NotFound):
                # A refusal is final, and an earlier attempt may have succeeded while the files were there.
                await self._group.read_barrier()
                if request.repository_id not in self._applier.state.repositories.records:
                    raise
        return e.RequestResult(0, request.repository_id)

    async def _prepare(
        self, proposal: Proposal, request: m.Install, export: RepositoryExport, paths: Mapping[File, Path]
    ) -> e.InstallRepository:
        pooled = export.pool
        if (pooled is not None) != (request.pool_origin is not None or request.grows_pool):
            raise InvalidRequest(
                "a consignment has a pool if it starts a network or grows one, and only then"
            )
        if pooled and pooled.lfs and (request.grows_pool or request.pool_visibility == "private"):
            raise InvalidRequest("only a new public pool can have LFS objects; list them in the repository")
        pool, later = None, request.later_fields
        if not (plan := await self._check_in_process(request, export, paths)):
            plan, pool = await self._check_with_git(request, export, paths)
        blocked = union(request.blocked, pool.blocked if pool else ())
        own_lfs = await self._send_lfs(proposal, request, export, paths, pool, blocked)
        refs = (
            await proposal.make_and_send_to_majority(partial(codec.encode_updates, plan.updates))
            if plan.updates
            else None
        )
        await proposal.send_to_majority({file: paths[file] for file in export.stored_files})
        return e.InstallRepository(
            repository_id=request.repository_id,
            path=request.path,
            visibility=request.visibility,
            head=export.head,
            object_format=request.object_format,
            quota=request.quota,
            checksum=plan.refs.checksum,
            refs=refs,
            objects=replace(export.objects, lfs=own_lfs),
            pool_id=request.pool_id,
            role=request.role,
            pool=None if request.grows_pool else pooled,
            pool_visibility=request.pool_visibility,
            pool_growth=pooled.packs if pooled and request.grows_pool else (),
            origin=request.origin,
            protection=request.protection,
            pool_pruned_at=pool.pruned_at if pool else 0,
            family=request.family if self._applier.state.level >= FAMILY_LEVEL else None,
            blocked=request.blocked,
            accept_faults=later.accept_faults,
            accepts_promised_faults=bool(request.origin)
            and (later.accept_faults or later.accepts_promised_faults),
            awaited_head=later.awaited_head if self._applier.state.level >= MIRROR_LEVEL else None,
            sync_interval=later.sync_interval,
            sync_source=later.sync_source,
            require_lfs_objects=request.require_lfs_objects,
            rules=request.rules.as_stored(),
        )

    async def _check_in_process(
        self, request: m.Install, export: RepositoryExport, paths: Mapping[File, Path]
    ) -> RefPlan | None:
        """For a small, ordinary repository outside any network. None if git must check it."""
        packs = export.objects.packs
        if request.pool_id or request.origin or request.blocked or export.pool:
            return None
        if export.refs.size > _SMALL_REFS or not small_check.is_small(packs):
            return None
        commits = await small_check.commits_in(packs, paths, request.object_format)
        commands = creations(paths[export.refs], export.head)
        if commits is None or not all(each.new in commits for each in commands):
            return None

        @asynccontextmanager
        async def open_quarantine() -> AsyncIterator[tuple[Quarantine, Path]]:
            async with self._empty_view(request) as view:
                validation = PackValidation(self._git, request.object_format, paths, False, view)
                await validation.add(export.objects, checked=packs)
                yield validation.quarantine(), view

        objects = IncomingObjects(open_quarantine, dict.fromkeys(commits, Tip("commit")))
        policy_result = await policy.check(policy.RefChanges("install", None, commands, objects))
        plan = policy_result.plan(RefTable(), export.head, atomic=False)
        require_all_accepted(commands, plan)
        return plan

    async def _check_with_git(
        self, request: m.Install, export: RepositoryExport, paths: Mapping[File, Path]
    ) -> tuple[RefPlan, Repository | None]:
        """Also returns the pool that it joins, as it was checked against."""
        async with self._view(request) as (view, pool):
            blocked = union(request.blocked, pool.blocked if pool else ())
            if reason := await blocking(
                refusal, blocked, "this repository or one that it was related to", export.packs, paths
            ):
                raise InvalidRequest(reason)
            try:
                if pool:
                    require_blocked_in(request.path, blocked, pool)
            except Conflict as error:
                # On this error a restore starts another network.
                raise InvalidRequest(str(error)) from None
            validation = PackValidation(
                self._git, request.object_format, paths, request.origin is not None, view
            )
            if export.pool:
                await validation.add(export.pool)
            checked = self._intakes.leases.checked_in(request.intake.id)
            if request.family and request.origin is None:
                checked = checked | await self._check_base_once(request, export.objects.packs, paths)
            await validation.add(export.objects, checked=checked)
            if not (request.later_fields.accept_faults or request.is_restore):
                await validation.require_no_new_faults(partial(self._stored_view, request))
            commands, tips = await validation.read_refs(export.refs, export.head)
            objects = IncomingObjects.of(validation.quarantine(), lambda: nullcontext(view), tips)
            policy_result = await policy.check(policy.RefChanges("install", None, commands, objects))
            plan = await blocking(policy_result.plan, RefTable(), export.head, atomic=False)
            require_all_accepted(commands, plan)
        return plan, pool

    async def _send_lfs(
        self,
        proposal: Proposal,
        request: m.Install,
        export: RepositoryExport,
        paths: Mapping[File, Path],
        pool: Repository | None,
        blocked: Sequence[str],
    ) -> tuple[LfsIndex, ...]:
        """Return the repository's own indexes. `pool` is the one that it joins, if that exists."""
        send = partial(self._intakes.send_lfs, proposal, request.holder, request.intake, blocked=blocked)
        own, pooled = export.objects.lfs, pool.lfs if pool else ()
        await send((*(export.pool.lfs if export.pool else ()), *own), paths)
        if not (borrowed := [each for each in export.borrowed_lfs if each not in pooled]):
            return own
        with reading_indexes(self._context, pool) if pool else nullcontext():
            listed = await blocking(self._context.lfs_store.rows, pooled)
        if not (lacking := await blocking(lfs_check.not_among, borrowed, paths, listed, blocked)):
            return own
        async with self._scratch.folder("install") as folder:
            await blocking(folder.mkdir)
            await blocking((path := folder / lacking.index.file.digest).write_bytes, lacking.data)
            await send([lacking.index], {lacking.index.file: path})
        return (*own, lacking.index)

    async def _check_base_once(
        self, request: m.Install, packs: Sequence[Pack], paths: Mapping[File, Path]
    ) -> set[Pack]:
        """The largest pack, if it is sound with no other at hand. Each repository of a family brings it."""
        if (base := max(packs, key=lambda pack: pack.data.size, default=None)) is None:
            return set()
        key = (request.object_format, base.data, base.index)
        if key not in self._is_sound_alone:
            async with self._empty_view(request) as view:
                validation = PackValidation(self._git, request.object_format, paths, False, view)
                try:
                    await validation.add(Objects((base,)))
                except InvalidRequest:
                    is_sound = False
                else:
                    is_sound = not validation.faults.all
            self._is_sound_alone = dict([*self._is_sound_alone.items(), (key, is_sound)][-_BASES_REMEMBERED:])
        return {base} if self._is_sound_alone[key] else set()

    @asynccontextmanager
    async def _empty_view(self, request: m.Install) -> AsyncIterator[Path]:
        async with self._scratch.folder("work") as path:
            await blocking(layout.make_scratch_repository, path, request.object_format)
            yield path

    @asynccontextmanager
    async def _stored_view(self, request: m.Install) -> AsyncIterator[Path]:
        async with self._view(request) as (path, _):
            yield path

    @asynccontextmanager
    async def _view(self, request: m.Install) -> AsyncIterator[tuple[Path, Repository | None]]:
        """A view of the pool that the repository will borrow from, and that pool as the view has it."""
        if request.borrows_from is None:
            async with self._empty_view(request) as path:
                yield path, None
            return
        pool = self._applier.state.repositories.pool(request.borrows_from)
        if pool.object_format != request.object_format:
            raise InvalidRequest(f"the network uses {pool.object_format}, and not {request.object_format}")
        self._route_check.require_in_place(pool.id)
        version = await self._route_check.on_leader(pool.id)
        async with self._views.writable(version) as path:
            yield path, version.record
