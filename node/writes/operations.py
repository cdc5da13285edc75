"""Create, fork, configure and delete, on the leader."""

from typing import assert_never

from millpond.cluster.errors import InvalidRequest, NotFound, Unavailable
from millpond.cluster.gates import gate
from millpond.cluster.git.refnames import BRANCHES, TAGS, branch_ref
from millpond.cluster.raft import Group
from millpond.cluster.rpc import messages as m
from millpond.cluster.state import codec
from millpond.cluster.state import entries as e
from millpond.node.access import Access
from millpond.node.git.refs import RefTable, changes_in
from millpond.node.replicas.applier import Applier, Version
from millpond.node.storage import disk
from millpond.node.writes.proposer import Proposal, Proposer, unless_refused
from millpond.node.writes.publish import Publisher

_MAX_CHECKS = 5


class Operations:
    def __init__(
        self,
        node: str,
        group: Group[e.Verdict | None],
        applier: Applier,
        access: Access,
        proposer: Proposer,
        publisher: Publisher,
    ) -> None:
        self._node, self._group, self._applier, self._access = node, group, applier, access
        self._proposer, self._publisher = proposer, publisher

    async def carry_out(self, request_id: str, operation: m.Operation) -> None:
        for attempt in range(_MAX_CHECKS):
            async with self._proposer.proposal(request_id) as proposal:
                verdict = proposal.earlier_verdict or await self._attempt(proposal, operation, attempt)
            if verdict:
                await gate("operation-committed", self._node)
                unless_refused(verdict)
                return
        raise Unavailable("the repository kept changing while the request was being checked")

    async def _attempt(self, proposal: Proposal, operation: m.Operation, attempt: int) -> e.Verdict | None:
        match operation:
            case m.Create(repository_id, path, visibility, default_branch, object_format):
                head = branch_ref(default_branch)
                return await proposal.submit(
                    e.CreateRepository(repository_id, path, visibility, head, object_format)
                )
            case m.Fork():
                return await self._fork(proposal, operation)
            case m.Configure():
                return await self._configure(proposal, operation, hold_pushes=attempt >= 2)
            case m.Delete(repository_id):
                return await proposal.submit(e.DeleteRepository(repository_id))
            case _:
                assert_never(operation)

    async def _version(self, repository_id: int) -> Version:
        if repository_id not in self._applier.state.catalog.records:
            # "Not found" is final, and a deposed leader must not say it.
            await self._group.read_barrier()
        self._applier.state.catalog.repository(repository_id)
        return await self._access.on_leader(repository_id)

    async def _fork(self, proposal: Proposal, fork: m.Fork) -> e.Verdict | None:
        if fork.repository_id in self._applier.state.catalog.records:
            return e.Verdict(0, fork.repository_id)
        try:
            version = await self._version(fork.parent_id)
        except NotFound:
            raise NotFound("the repository to fork has been deleted") from None
        parent = version.record
        visibility = fork.visibility or parent.visibility

        def take_refs() -> tuple[bytes, bytes | None]:
            refs = version.refs.under_each(BRANCHES, TAGS)
            updates = [e.RefUpdate(name, None, ref.oid, ref.peeled) for name, ref in refs]
            checksum = RefTable().changed(changes_in(updates)).checksum
            return checksum, codec.encode_updates(updates) if updates else None

        checksum, transaction = await disk.blocking(take_refs)
        file = packs = None
        if transaction:
            file = disk.identify(transaction)
            await proposal.attach({file: transaction})
        if (parent.visibility, visibility) == ("private", "public"):
            packs = await self._publisher.rewrite(proposal, version, BRANCHES, TAGS)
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
            )
        )

    async def _configure(
        self, proposal: Proposal, wanted: m.Configure, hold_pushes: bool
    ) -> e.Verdict | None:
        """Turning public rewrites the packs while pushes go on, unless they have spoilt that twice."""
        head = None if wanted.default_branch is None else branch_ref(wanted.default_branch)
        start = await self._version(wanted.repository_id)
        publishing = (start.record.visibility, wanted.visibility) == ("private", "public")
        packs = (
            await self._publisher.rewrite(proposal, start, b"") if publishing and not hold_pushes else None
        )

        async with self._proposer.turn(wanted.repository_id):
            version = await self._version(wanted.repository_id)
            if head and not version.refs.get(head) and next(version.refs.under(BRANCHES), None):
                await self._group.read_barrier()
                raise InvalidRequest(
                    f"{version.record.path} has no branch '{wanted.default_branch}'; push it first"
                )
            publication = None
            if publishing:
                if packs is None:
                    packs = await self._publisher.rewrite(proposal, version, b"")
                elif (added := await self._publisher.top_up(proposal, start, version)) is not None:
                    packs += added
                else:
                    return None
                publication = e.Publication(version.record.pruned_at, packs)
            checksum = version.record.checksum
            return await proposal.submit(
                e.ConfigureRepository(
                    wanted.repository_id, checksum, wanted.path, head, wanted.visibility, publication
                )
            )
