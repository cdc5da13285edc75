"""Carries Git LFS requests to a repository's storage set, with the failover of a push or a fetch."""

from collections.abc import Callable, Collection
from contextlib import suppress

from millpond.cluster.errors import UpgradePending
from millpond.cluster.rpc import lfs
from millpond.cluster.rpc.calls import Call, RequestT, ResponseT
from millpond.cluster.rpc.messages import GitRequest, Storage
from millpond.cluster.state.records import File
from millpond.cluster.version import LFS_LEVEL
from millpond.router.fleet import levels
from millpond.router.fleet.failover import READ, Failover, RequestKind
from millpond.router.fleet.fleet import Fleet
from millpond.router.git.context import GitContext
from millpond.router.git.relay import Relay
from millpond.router.git.spool import MEMORY_LIMIT, Spool
from millpond.router.lfs.small_uploads import SmallUploads
from millpond.router.lfs.wire import ListLocks
from millpond.router.proxy.sink import ByteSink
from millpond.router.proxy.stream import HELD_BACK, batches

_WRITE = RequestKind(
    writes=True,
    problem="cannot take writes",
    unchanged="Nothing was changed",
    unknown="It is safe to repeat.",
)


class LfsService:
    """The node checks each request's route against its log, as for Git."""

    def __init__(self, fleet: Fleet) -> None:
        self._fleet = fleet
        self._relay = Relay(fleet)
        self._small_uploads = SmallUploads(self._send_small)

    async def find(self, context: GitContext, oids: Collection[str]) -> dict[str, int]:
        """By id, the sizes of those that the repository can read."""
        return (
            await self._ask(context, READ, lfs.FIND, lambda route: lfs.FindRequest(route, tuple(oids)))
        ).sizes

    async def offer(self, context: GitContext, files: Collection[File]) -> lfs.Offered:
        return await self._ask(
            context, _WRITE, lfs.OFFER, lambda route: lfs.OfferRequest(route, tuple(files))
        )

    async def upload(self, context: GitContext, file: File, spool: Spool) -> None:
        await self._require_level(context)
        if file.size < MEMORY_LIMIT:
            await spool.fill(MEMORY_LIMIT)
        if isinstance(data := spool.body(), bytes) and len(data) <= lfs.MAX_SMALL_OBJECT:
            await self._small_uploads.add(context, file, data)
            return

        async def send(leader: Storage) -> bytes:
            request = lfs.UploadRequest(context.message, file)
            async with self._fleet.rpc.stream(
                leader.url, leader.id, lfs.UPLOAD, request, spool.body()
            ) as sent:
                return await sent.read()

        await self._relay.write(context, spool, _WRITE, send)

    async def _send_small(
        self, context: GitContext, uploads: tuple[tuple[File, bytes], ...]
    ) -> lfs.SmallOutcomes:
        return await self._ask(
            context, _WRITE, lfs.UPLOAD_SMALL, lambda route: lfs.SmallUploads(route, uploads)
        )

    async def download(
        self, context: GitContext, oid: str, span: range | None, sink: ByteSink, begin: Callable[[int], None]
    ) -> None:
        """`begin` gets the length before the sink gets a byte. If a node fails, another sends the rest."""
        await self._require_level(context)
        sent = 0

        async def attempt(node: Storage) -> bytes:
            nonlocal sent
            start, stop = (span.start, span.stop) if span else (0, None)
            request = lfs.DownloadRequest(context.message, oid, start + sent, stop)
            async with self._fleet.rpc.stream(node.url, node.id, lfs.DOWNLOAD, request) as response:
                assert response.content_length is not None
                if response.content_length <= HELD_BACK:
                    return await response.read()
                if not sink.has_begun:
                    begin(response.content_length)
                async for pieces in batches(response):
                    sent += sum(map(len, pieces))
                    await sink.write(pieces)
            return b""

        failover = Failover(self._fleet, READ, context.route.path, affinity=int(oid[:8], 16))
        await sink.finish(await failover.run(context.route.set_id, attempt, context.reroute))

    async def locks(self, context: GitContext, query: ListLocks) -> lfs.Locks:
        # Every push with git-lfs asks, also to a set that is yet to be upgraded.
        with suppress(UpgradePending):
            return await self._ask(
                context,
                READ,
                lfs.LOCKS,
                lambda route: lfs.LocksRequest(route, query.size, query.path, query.id, query.cursor),
            )
        return lfs.Locks([])

    async def lock(self, context: GitContext, path: str) -> lfs.Locked:
        owner = context.caller.grant.name
        return await self._ask(context, _WRITE, lfs.LOCK, lambda route: lfs.LockRequest(route, path, owner))

    async def unlock(self, context: GitContext, lock_id: str) -> None:
        await self._ask(context, _WRITE, lfs.UNLOCK, lambda route: lfs.UnlockRequest(route, lock_id))

    async def _ask(
        self,
        context: GitContext,
        request_kind: RequestKind,
        call: Call[RequestT, ResponseT],
        build_request: Callable[[GitRequest], RequestT],
    ) -> ResponseT:
        async def attempt(node: Storage) -> ResponseT:
            return await self._fleet.rpc.call(node.url, node.id, call, build_request(context.message))

        await self._require_level(context)
        failover = Failover(self._fleet, request_kind, context.route.path)
        return await failover.run(context.route.set_id, attempt, context.reroute)

    async def _require_level(self, context: GitContext) -> None:
        if (levels.level_of(self._fleet, context.route.set_id) or LFS_LEVEL) < LFS_LEVEL:
            # The route may be a cached one, and the refusal would show that the repository exists.
            await levels.require_level(self._fleet, await context.reroute(), LFS_LEVEL, "Git LFS")
