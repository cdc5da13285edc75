"""On the leader: adds uploaded LFS objects to a repository, and renews those that it has already."""

import asyncio
import time
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import suppress

from millpond.cluster.errors import Conflict, MillpondError, ReplicaBehind, StaleRoute, TooLarge, Unavailable
from millpond.cluster.rpc import lfs
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import rejections
from millpond.cluster.state.entries import AddLfs
from millpond.cluster.state.records import File, Repository
from millpond.cluster.version import LFS_LEVEL
from millpond.node.consensus.proposer import Proposal, was_accepted
from millpond.node.context import SetContext
from millpond.node.lfs import lookup, receiving
from millpond.node.lfs.compactor import IndexCompactor
from millpond.node.lfs.staged_upload import StagedUpload
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import BadIndex, Row

_MAX_TRIES = 5
_RENEWED_FOR = 60.0
_COMMIT_TIMEOUT, _COMMIT_RETRY = 10.0, 0.1


class Uploads:
    """Each entry is made under the repository's write lock, so that an object is counted only once."""

    def __init__(self, context: SetContext, compactor: IndexCompactor, grace: float) -> None:
        self._context = context
        self._compactor = compactor
        self._renewed_for = min(_RENEWED_FOR, grace / 10)

    async def offer(self, request: lfs.OfferRequest) -> lfs.Offered:
        context, route = self._context, request.route
        async with context.proposer.proposal(None) as proposal:
            await context.route_check.confirm(route)
            for _ in range(_MAX_TRIES):
                record, rows = await self._find(route, {file.digest for file in request.objects})
                # An upload mends an object that has been lost.
                lost = (
                    await blocking(context.lfs_store.missing, [r.file for r in rows.values()]) if rows else []
                )
                here = {oid: row for oid, row in rows.items() if row.file not in lost}
                if await self._renew(proposal, record, here.values()):
                    absent = [file for file in request.objects if file.digest not in here]
                    refusals = self._refusals(record, absent, rows)
                    return lfs.Offered(
                        {oid: row.size for oid, row in here.items()},
                        {file.digest: str(error) for file, error in refusals.items()},
                    )
        raise _kept_changing(route)

    async def receive(self, request: lfs.UploadRequest, body: AsyncIterator[bytes]) -> None:
        """Return once the object is durable and the repository lists it. A repeat does no harm."""
        context, route, file = self._context, request.route, request.object
        async with context.admissions.pushes.slot(route), context.proposer.proposal(None) as proposal:
            record, listed = await self._find(route, [file.digest])
            if not (refusals := self._refusals(record, [file], listed)):
                await context.space_check.require_room(file.size)
                await StagedUpload(context, proposal, file).run(body)
                refusals = await self._commit_staged(proposal, route, file)
        if refusals:
            raise refusals[file]
        await failpoint("lfs-committed", context.node)

    async def receive_small(self, request: lfs.SmallUploads) -> lfs.SmallOutcomes:
        """Like `receive`, with one entry for them all."""
        context, route = self._context, request.route
        faults = [receiving.fault_in(file, data) for file, data in request.uploads]
        sound = dict(upload for upload, fault in zip(request.uploads, faults, strict=True) if not fault)
        await context.proposer.slow_down()
        async with context.admissions.pushes.slot(route), context.proposer.proposal(None) as proposal:
            await context.space_check.require_room()
            refusals = await self._commit(proposal, route, sound)
        await failpoint("lfs-committed", context.node)
        errors = (
            fault or refusals.get(file) for (file, _), fault in zip(request.uploads, faults, strict=True)
        )
        return lfs.SmallOutcomes(tuple(error.detail if error else None for error in errors))

    async def _commit_staged(
        self, proposal: Proposal, route: GitRequest, file: File
    ) -> dict[File, MillpondError]:
        """It waits out a short delay here, since the router's next try would send all the bytes again."""
        deadline = time.monotonic() + _COMMIT_TIMEOUT
        while True:
            try:
                return await self._commit(proposal, route, {file: None})
            except ReplicaBehind as error:
                if isinstance(error, StaleRoute) or time.monotonic() > deadline:
                    raise
            await asyncio.sleep(_COMMIT_RETRY)

    async def _commit(
        self, proposal: Proposal, route: GitRequest, uploads: Mapping[File, bytes | None]
    ) -> dict[File, MillpondError]:
        """An upload with no bytes has been staged. Return why each of those that were left out is refused."""
        context = self._context
        await self._compactor.keep_up(route.repository_id)
        for _ in range(_MAX_TRIES):
            async with context.proposer.write_lock(route.repository_id):
                record, listed = await self._find(route, [file.digest for file in uploads])
                now = int(time.time())
                refusals = self._refusals(record, uploads, listed)
                if not (files := tuple(file for file in uploads if file not in refusals)):
                    return refusals
                rows = (Row.of(file, now, is_renewed=file.digest in listed) for file in files)
                new = lfs_index.build(rows, {row.oid for row in listed.values()})
                proposal.inline = {file.digest: data for file in files if (data := uploads[file]) is not None}
                proposal.inline[new.index.file.digest] = new.data
                if was_accepted(await proposal.submit(AddLfs(record.id, record.pruned_at, new.index, files))):
                    return refusals
        raise _kept_changing(route)

    async def _renew(self, proposal: Proposal, record: Repository, rows: Collection[Row]) -> bool:
        """False if objects have been dropped since the rows were read."""
        now = int(time.time())
        due = [row for row in rows if not (row.is_renewed and 0 <= now - row.date < self._renewed_for)]
        if not due:
            return True
        new = lfs_index.build((Row(r.oid, r.size, now, True) for r in due), {row.oid for row in due})
        await self._compactor.keep_up(record.id)
        proposal.inline = {new.index.file.digest: new.data}
        async with self._context.proposer.write_lock(record.id):
            return was_accepted(await proposal.submit(AddLfs(record.id, record.pruned_at, new.index)))

    async def _find(self, route: GitRequest, oids: Collection[str]) -> tuple[Repository, dict[str, Row]]:
        """The latest record, and the rows that it can read. It seldom has to wait for the replica."""
        context = self._context
        context.proposer.require_level(LFS_LEVEL)
        record = context.route_check.record_for_write(route)
        rejections.require_writable(record)
        pool = context.applier.state.repositories.pool_of(record)
        with suppress(FileNotFoundError, BadIndex):
            indexes = (*record.lfs, *(pool.lfs if pool else ()))
            return record, await lookup.find_in(context, indexes, oids)
        version = await context.route_check.for_write(route)
        return version.record, await lookup.find(context, version, oids)

    def _refusals(
        self, record: Repository, files: Collection[File], listed: Collection[str]
    ) -> dict[File, MillpondError]:
        repositories = self._context.applier.state.repositories
        refusals: dict[File, MillpondError] = {}
        room = repositories.quota_left(repositories.records.get(record.id, record))
        for file in files:
            if file.digest in record.blocked:
                refusals[file] = Conflict(rejections.blocked_object(file.digest.encode(), record.label))
            elif room is not None and file.size and file.digest not in listed:
                if file.size > room:
                    refusals[file] = TooLarge(rejections.lfs_over_quota(record))
                else:
                    room -= file.size
        return refusals


def _kept_changing(route: GitRequest) -> Unavailable:
    return Unavailable(f"{route.path} kept changing while its LFS objects were being checked")
