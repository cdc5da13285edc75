"""On the leader: creates, forks, configures and deletes repositories, and changes their networks."""

import secrets
from contextlib import suppress
from typing import assert_never

from msgspec.structs import asdict, replace

from millpond.cluster.errors import (
    CatalogLost,
    Conflict,
    InvalidRequest,
    MillpondError,
    NotFound,
    Unavailable,
)
from millpond.cluster.git.ref_patterns import matches
from millpond.cluster.git.refnames import BRANCHES, TAGS, branch_ref, printable
from millpond.cluster.rpc import messages as m
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import entries as e
from millpond.cluster.state import trash
from millpond.cluster.state.decisions import Decision, Undecided
from millpond.cluster.state.network_rules import blocks_gained
from millpond.cluster.state.records import LfsIndex
from millpond.cluster.state.rejections import blocked_object
from millpond.cluster.version import FAMILY_LEVEL, MIRROR_LEVEL
from millpond.node.consensus.proposer import Proposal, unless_refused
from millpond.node.context import SetContext
from millpond.node.git.blocked import refusal
from millpond.node.git.command import GitFailed
from millpond.node.git.refs import RefTable, creation_of
from millpond.node.git.repack import Incomplete
from millpond.node.housekeeping.optimizer import Optimizer
from millpond.node.intake.installer import Installer
from millpond.node.lfs import carrying, lookup
from millpond.node.storage import disk
from millpond.node.storage.files import retry_if_replaced
from millpond.node.writes.rewrite import Leave, Publish, Rewriter

_MAX_CHECKS = 5


class AdminCommands:
    """A command is checked and proposed again if the repository changes under it, a few times at most."""

    def __init__(
        self, context: SetContext, rewriter: Rewriter, optimizer: Optimizer, installer: Installer
    ) -> None:
        self._context = context
        self._node = context.node
        self._group = context.group
        self._store = context.store
        self._applier = context.applier
        self._proposer = context.proposer
        self._route_check = context.route_check
        self._space_check = context.space_check
        self._rewriter = rewriter
        self._optimizer = optimizer
        self._installer = installer

    async def run(self, request_id: str, operation: m.Operation) -> None:
        for attempt in range(_MAX_CHECKS):
            async with self._proposer.proposal(request_id) as proposal:
                decision = proposal.earlier_result or await self._attempt(proposal, operation, attempt)
            if isinstance(decision, e.RequestResult):
                await failpoint("operation-committed", self._node)
                unless_refused(decision)
                if isinstance(operation, m.Join):
                    await self._share_after_joining(operation.repository_id)
                return
            self._route_check.require_in_place(*operation.concerns)
        raise Unavailable("the repository kept changing while the request was being checked")

    async def _attempt(self, proposal: Proposal, operation: m.Operation, attempt: int) -> Decision:
        self._require_unused_ids(operation)
        if (
            isinstance(operation, m.Create | m.Fork | m.Install)
            and operation.repository_id not in self._applier.state.repositories.records
        ):
            await self._space_check.require_room()
        match operation:
            case m.Create(repository_id, path, visibility, default_branch, object_format):
                command = e.CreateRepository(
                    repository_id,
                    path,
                    visibility,
                    branch_ref(default_branch),
                    object_format,
                    accept_faults=operation.accept_faults,
                    awaits_head=operation.awaits_branch and self._applier.state.level >= MIRROR_LEVEL,
                )
                return await proposal.submit(command)
            case m.Fork():
                return await self._fork(proposal, operation)
            case m.Install():
                return await self._installer.install(proposal, operation)
            case m.Configure():
                return await self._configure(proposal, operation, block_pushes=attempt >= 2)
            case m.Delete(repository_id):
                return await proposal.submit(e.DeleteRepository(repository_id))
            case m.Join():
                return await self._join(proposal, operation)
            case m.Leave(repository_id, leaves_family):
                return await self._leave(proposal, repository_id, leaves_family)
            case _:
                assert_never(operation)

    def _require_unused_ids(self, operation: m.Operation) -> None:
        """A repeat finds its own repository. Any other user of an id means that the catalog went back."""
        records = self._applier.state.repositories.records
        own, pool_id = records.get(operation.repository_id), None
        if isinstance(operation, m.Fork | m.Join):
            pool_id = operation.spare_pool_id
        elif isinstance(operation, m.Install) and operation.pool_origin:
            pool_id = operation.pool_id
        if own and isinstance(operation, m.Create | m.Fork | m.Install):
            is_taken = own.path != operation.path
        else:
            is_taken = pool_id in records and not (own and own.network and own.network.pool_id == pool_id)
        if is_taken:
            raise CatalogLost("the database gave out an id that is in use, so it has gone back in time")

    async def _fork(self, proposal: Proposal, fork: m.Fork) -> Decision:
        if fork.repository_id in self._applier.state.repositories.records:
            return e.RequestResult(0, fork.repository_id)
        try:
            version = await (await self._route_check.existing(fork.parent_id)).without_hidden_refs()
            await self._require_live(fork.parent_id)
        except NotFound:
            raise NotFound("the repository to fork has been deleted") from None
        parent = version.record
        if fork.only_if_public and parent.visibility != "public":
            await self._group.read_barrier()
            raise NotFound("the repository to fork has been deleted")
        visibility = fork.visibility or parent.visibility

        def take_refs() -> tuple[bytes, bytes | None]:
            refs = dict(version.refs.under_each(BRANCHES, TAGS))
            return RefTable().changed(refs).checksum, creation_of(refs.items()) if refs else None

        checksum, transaction = await blocking(take_refs)
        file = packs = None
        lfs: tuple[LfsIndex, ...] = ()
        if transaction:
            file = disk.identify(transaction)
            await proposal.send_to_majority({file: transaction})
        if (parent.visibility, visibility) == ("private", "public"):
            packs = await self._rewriter.for_public_fork(proposal, version)
            lfs = await carrying.for_public_fork(self._context, proposal, version)
        await failpoint("fork-checked", self._node)
        return await proposal.submit(
            e.ForkRepository(
                repository_id=fork.repository_id,
                path=fork.path,
                visibility=visibility,
                parent_id=parent.id,
                pruned_at=parent.pruned_at,
                configured_at=parent.configured_at,
                spare_pool_id=fork.spare_pool_id,
                head=parent.head,
                checksum=checksum,
                refs=file,
                packs=packs,
                lfs=lfs,
                spare_family=secrets.token_hex(16) if self._applier.state.level >= FAMILY_LEVEL else None,
            )
        )

    async def _configure(self, proposal: Proposal, request: m.Configure, block_pushes: bool) -> Decision:
        """Turning public rewrites the packs. Pushes go on meanwhile, until they have undone two tries."""
        repository_id = request.repository_id
        known = self._applier.state.repositories.records.get(repository_id)
        if known and (trash.is_trashed(known.path) or trash.is_trashed(request.path)):
            # Like a deletion, this must work on a repository of which no replica can be read.
            return await proposal.submit(e.ConfigureRepository(repository_id, path=request.path))
        record = (await self._route_check.existing(repository_id)).record
        if (record.visibility, request.visibility) != ("private", "public"):
            async with self._proposer.write_lock(repository_id):
                return await self._submit_settings(proposal, request, None)
        async with (
            self._optimizer.repack_lock(repository_id),
            self._rewriter.rewrite(proposal, repository_id, Publish(), block_pushes=block_pushes) as contents,
        ):
            if contents is None:
                return Undecided("not_proposed")
            return await self._submit_settings(proposal, request, contents)

    async def _submit_settings(
        self, proposal: Proposal, request: m.Configure, contents: e.Contents | None
    ) -> Decision:
        head = None if request.default_branch is None else branch_ref(request.default_branch)
        version = await self._route_check.existing(request.repository_id)
        record, refs = version.record, version.refs
        if head and not refs.get(head) and next(refs.under(BRANCHES), None):
            await self._group.read_barrier()
            raise InvalidRequest(f"{record.path} has no branch '{request.default_branch}'; push it first")
        command = e.ConfigureRepository(
            record.id,
            record.checksum,
            request.path,
            head,
            request.visibility,
            contents,
            request.quota,
            request.protected_refs,
            request.read_only,
            # A setting that changes nothing is left out, so that it needs no format level.
            accept_faults=None if request.accept_faults == record.accept_faults else request.accept_faults,
            awaits_head=bool(head and not refs.get(head)) and self._applier.state.level >= MIRROR_LEVEL,
            sync_interval=None if request.sync_interval == record.sync_interval else request.sync_interval,
            sync_source=request.sync_source,
            forgets_sync_source=request.forgets_sync_source and record.sync_source is not None,
        )
        rules, required = request.applied_to(record.rules), request.require_lfs_objects
        required = record.require_lfs_objects if required is None else required
        if (head or rules != record.rules) and matches(rules.hidden_refs, head or record.head):
            await self._group.read_barrier()
            raise InvalidRequest(
                f"hidden_refs cannot cover the default branch, {printable(head or record.head)}"
            )
        if rules != record.rules:
            command = e.ConfigureWithRules(
                **asdict(command),
                require_lfs_objects=required,
                rules=rules,
                configured_at=record.configured_at,
            )
        elif required != record.require_lfs_objects:
            command = e.ConfigureWithLfs(**asdict(command), require_lfs_objects=required)
        return await proposal.submit(command)

    async def _join(self, proposal: Proposal, join: m.Join) -> Decision:
        await self._require_live(join.member_id)
        command = e.JoinNetwork(join.repository_id, join.member_id, join.role, join.spare_pool_id)
        repositories = self._applier.state.repositories
        joiner, member = map(repositories.records.get, (join.repository_id, join.member_id))
        if not (joiner and member and (blocked := blocks_gained(joiner, member))):
            return await proposal.submit(command)
        async with self._proposer.write_lock(joiner.id):
            version = await self._route_check.existing(joiner.id)
            joiner, where = version.record, f"the network of {member.path}"
            paths = {file: self._store.path(file) for file in joiner.object_files.values()}
            with retry_if_replaced():
                reason = await blocking(refusal, blocked, where, joiner.packs, paths)
            if not reason and (listed := await lookup.find(self._context, version, blocked)):
                reason = blocked_object(min(listed).encode(), where)
            if reason:
                await self._group.read_barrier()
                raise Conflict(f"{joiner.path} cannot join: {reason}")
            return await proposal.submit(replace(command, blocked=blocked, generation=joiner.generation))

    async def _leave(self, proposal: Proposal, repository_id: int, leaves_family: bool) -> Decision:
        async with self._optimizer.repack_lock(repository_id):
            await self._group.read_barrier()
            record = (await self._route_check.existing(repository_id)).record
            if record.network is None and record.family and leaves_family:
                return await proposal.submit(e.LeaveFamily(repository_id))
            if record.network is None:
                return proposal.earlier_result or e.RequestResult(0, repository_id)
            try:
                async with self._rewriter.rewrite(proposal, repository_id, Leave(self._node)) as contents:
                    if contents is None:
                        return Undecided("not_proposed")
                    return await proposal.submit(e.LeaveNetwork(repository_id, contents))
            except (GitFailed, Incomplete) as error:
                raise Conflict(f"{record.path} stays in its network, unchanged: {error}") from None

    async def _require_live(self, repository_id: int) -> None:
        records = self._applier.state.repositories.records
        if (record := records.get(repository_id)) and trash.is_trashed(record.path):
            # "Not found" is final, and a deposed leader must not say it.
            await self._group.read_barrier()
            trash.require_live(self._applier.state.repositories.repository(repository_id).path, repository_id)

    async def _share_after_joining(self, repository_id: int) -> None:
        """The join stands whatever happens here. Housekeeping will find what is left undone."""
        with suppress(MillpondError, OSError):
            await self._optimizer.share(repository_id)
