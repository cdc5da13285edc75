"""Fetches promised blobs from the origin. The leader does that, and the log takes them to the others."""

import asyncio
from collections.abc import Collection, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from pathlib import Path

from millpond.cluster.errors import NotLeader, OriginFailed, Unavailable
from millpond.cluster.raft import Group
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.imports import LoadRequest
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.entries import LoadBlobs
from millpond.node.consensus.proposer import Proposer, was_accepted
from millpond.node.consensus.route_check import RouteCheck
from millpond.node.consensus.space_check import SpaceCheck
from millpond.node.git import http_client, layout, promisor
from millpond.node.git.command import Git
from millpond.node.git.id_tables import object_ids
from millpond.node.git.ids import Ids
from millpond.node.git.origin.failures import OriginRefused, RequestTooLarge
from millpond.node.git.origin.timeouts import Timeouts
from millpond.node.git.packs import NewPack
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.git.quarantine import BadPack, Quarantine
from millpond.node.replicas.applier import Applier, Version
from millpond.node.replicas.views import Views
from millpond.node.set_peers import SetPeers
from millpond.node.storage.data_dir import Scratch

BATCH = 50_000
"""Blobs in one request and one pack. Stock `git http-backend` takes requests of up to 10 MiB."""

_SMALL_BATCH = 100
_MAX_TRIES = 5
_DISK_TIMEOUT = 60.0
_WATCH_EVERY = 0.2


@dataclass(eq=False)
class _BlobRequest:
    oids: Collection[bytes]
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)


@dataclass(frozen=True, kw_only=True)
class LazyFetcher:
    """At most one fetch runs for each owner, which is the repository or pool that will store the blobs."""

    git: Git
    scratch: Scratch
    secret: ClusterSecret
    timeouts: Timeouts
    group: Group[Decision]
    applier: Applier
    route_check: RouteCheck
    space_check: SpaceCheck
    views: Views
    proposer: Proposer
    set_peers: SetPeers
    background: Background
    _waiting: dict[int, list[_BlobRequest]] = field(default_factory=dict)
    """By owner. An owner is listed exactly while a task is draining its requests."""

    async def provide(self, version: Version, oids: Iterable[bytes]) -> Version:
        """On any member: return a version that has the promised ones among these blobs.

        No other id is sent to the origin.
        """
        record = version.record
        if record.origin is None or not (wanted := await self._promised_and_absent(version, oids)):
            return version
        async for batch in wanted.batches(BATCH):
            await self._ask_leader(LoadRequest(self.set_peers.set_id, record.id, tuple(batch)))
        await self.group.read_barrier()
        return await self._latest(record.id)

    async def load(self, request: LoadRequest) -> Nothing:
        """On the leader: return once the blobs are in the log."""
        async with self.proposer.proposal(None):
            version = await self.route_check.existing(request.repository_id)
        owner = version.record
        if version.pool:
            # What the pool has promised is for all of its members.
            async with self.views.shared(version) as view:
                if not await blocking(PromisedBlobs.of(view, version.pool.packs).leave_out, request.oids):
                    owner = version.pool
        if owner.id not in self._waiting:
            self._waiting[owner.id] = []
            self.background.spawn(self._drain(owner.id))
        self._waiting[owner.id].append(blob_request := _BlobRequest(request.oids))
        await blob_request.done
        return Nothing()

    async def _latest(self, repository_id: int) -> Version:
        """A load into the pool does not change the members, so they would not wait for it."""
        record = self.applier.state.repositories.records.get(repository_id)
        if record and record.network:
            await self.applier.version(record.network.pool_id, _DISK_TIMEOUT)
        return await self.applier.version(repository_id, _DISK_TIMEOUT)

    async def _promised_and_absent(self, version: Version, oids: Iterable[bytes]) -> Ids:
        async with self.views.shared(version) as view:
            promised = await blocking(PromisedBlobs.of(view, version.packs_with_pool).cover, oids)
            return await promisor.absent_among(self.git, view, promised)

    async def _ask_leader(self, request: LoadRequest) -> None:
        if (leader := self.group.leader) is None:
            raise NotLeader(f"storage set {request.set_id} has no leader to load objects")
        if leader == self.set_peers.me.id:
            await self.load(request)
            return
        call = asyncio.create_task(
            self.set_peers.call(self.set_peers.member_with_id(leader), calls.LOAD, request)
        )
        try:
            while not (await asyncio.wait([call], timeout=_WATCH_EVERY))[0]:
                if self.group.leader != leader:
                    raise NotLeader("the leader changed while objects were being loaded")
            call.result()
        finally:
            call.cancel()

    async def _drain(self, owner_id: int) -> None:
        """Requests that come during one fetch share the next, which leaves out what the first has brought."""
        waiting, requests = self._waiting[owner_id], []
        try:
            while requests := _next_batch(waiting):
                try:
                    await self._fulfil(owner_id, requests)
                except OriginFailed as error:
                    # It is down for them too, and they should not each wait to find that out.
                    _settle([*requests, *waiting], error)
                except Exception as error:
                    _settle(requests, error)
        finally:
            _settle([*requests, *self._waiting.pop(owner_id)], Unavailable("the node is stopping"))

    async def _fulfil(self, owner_id: int, requests: Sequence[_BlobRequest]) -> None:
        try:
            for _ in range(_MAX_TRIES):
                if await self._fetch(owner_id, {oid for request in requests for oid in request.oids}):
                    return _settle(requests, None)
            raise Unavailable("the repository kept changing while objects were being loaded")
        except OriginRefused as error:
            if len(requests) == 1:
                return _settle(requests, error)
        # One blob that the origin has lost must not fail those who asked for others.
        for request in requests:
            await self._fulfil(owner_id, [request])
        return None

    async def _fetch(self, owner_id: int, oids: Collection[bytes]) -> bool:
        """False if the entry was outdated."""
        async with self.proposer.proposal(None) as proposal:
            self.route_check.require_in_place(owner_id)
            version = await self._latest(owner_id)
            owner = version.record
            if owner.origin is None or not (absent := await self._promised_and_absent(version, oids)):
                return True
            await self.space_check.require_spare_room()
            async with self.scratch.folder("load") as folder:
                await blocking(layout.make_scratch_repository, folder, owner.object_format)
                async with http_client.connect(owner.origin, self.secret, self.timeouts) as client:
                    received = await self._receive(client, await blocking(list, absent), folder)
                packs = await proposal.send_packs_to_majority(
                    [await blocking(promisor.as_promisor_pack, new, Ids()) for new in received]
                )
            await failpoint("blobs-fetched", self.set_peers.me.name)
            async with self.proposer.write_lock(owner_id):
                decision = await proposal.submit(LoadBlobs(owner_id, owner.pruned_at, packs))
            return was_accepted(decision)

    async def _receive(
        self, client: http_client.OriginClient, wanted: list[bytes], view: Path
    ) -> list[NewPack]:
        """One pack, unless the origin limits the size of a request."""
        quarantine = Quarantine(self.git, view / f"from-{wanted[0].decode()}", client.object_format)
        try:
            async with aclosing(client.pack(wanted)) as pack:
                await quarantine.receive(view, self.space_check.while_there_is_room(pack))
        except BadPack as fault:
            raise client.failure(f"sent a pack that is refused: {fault}", OriginRefused) from None
        except RequestTooLarge:
            if len(wanted) <= _SMALL_BATCH:
                raise
            halves = wanted[: len(wanted) // 2], wanted[len(wanted) // 2 :]
            return [new for half in halves for new in await self._receive(client, half, view)]
        new = quarantine.received
        listing = object_ids(new.sources[new.pack.index], client.object_format) if new else iter(())
        if new is None or await blocking(lambda: b"".join(listing).split()) != wanted:
            raise client.failure("sent other objects than were asked for", OriginRefused)
        return [new]


def _next_batch(waiting: list[_BlobRequest]) -> list[_BlobRequest]:
    taken: list[_BlobRequest] = []
    oids: set[bytes] = set()
    for request in list(waiting):
        if request.done.done():
            waiting.remove(request)
        elif not taken or len(oids.union(request.oids)) <= BATCH:
            waiting.remove(request)
            taken.append(request)
            oids.update(request.oids)
    return taken


def _settle(requests: Iterable[_BlobRequest], error: Exception | None) -> None:
    for request in requests:
        if not request.done.done():
            if error:
                request.done.set_exception(error)
            else:
                request.done.set_result(None)
