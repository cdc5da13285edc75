"""Fetches promised blobs from the origin. The leader does that, and the log takes them to the others."""

import asyncio
from collections.abc import Collection, Iterable, Sequence
from contextlib import aclosing
from dataclasses import dataclass, field
from pathlib import Path

from millpond.cluster.daemon import Background
from millpond.cluster.errors import NotLeader, OriginFailed, Unavailable
from millpond.cluster.gates import gate
from millpond.cluster.raft import Group
from millpond.cluster.rpc import routes
from millpond.cluster.rpc.imports import LoadRequest
from millpond.cluster.rpc.messages import Nothing
from millpond.cluster.secret import ClusterSecret
from millpond.cluster.state.entries import LoadBlobs, Verdict
from millpond.cluster.state.records import Repository
from millpond.cluster.threads import blocking
from millpond.node.access import Access
from millpond.node.colleagues import Colleagues
from millpond.node.git import layout, promises
from millpond.node.git.command import Git
from millpond.node.git.packs import NewPack, object_ids
from millpond.node.git.promises import Ids, Promises
from millpond.node.git.quarantine import BadPack, Quarantine
from millpond.node.imports import origin
from millpond.node.replicas.applier import Applier, Version
from millpond.node.replicas.views import Views
from millpond.node.storage.data_dir import Scratch
from millpond.node.writes.proposer import Proposer, unless_refused

BATCH = 50_000
"""Blobs in one request and one pack. Stock `git http-backend` takes requests of up to 10 MiB."""

_MAX_TRIES = 5
_DISK_PATIENCE = 60.0
_WATCH_EVERY = 0.2


@dataclass(eq=False)
class _Wish:
    oids: Collection[bytes]
    done: asyncio.Future[None] = field(default_factory=asyncio.Future)


@dataclass(frozen=True)
class Loader:
    git: Git
    scratch: Scratch
    secret: ClusterSecret
    group: Group[Verdict | None]
    applier: Applier
    access: Access
    views: Views
    proposer: Proposer
    colleagues: Colleagues
    background: Background
    _waiting: dict[int, list[_Wish]] = field(default_factory=dict)
    """By the repository or the pool that is to store the blobs."""

    async def provide(self, version: Version, oids: Iterable[bytes]) -> Version:
        """On any member: a version that has those that are promised. No other id reaches the origin."""
        record = version.record
        if record.origin is None or not (wanted := await self._owed(version, oids)):
            return version
        async for batch in wanted.batches(BATCH):
            await self._ask_leader(LoadRequest(self.colleagues.set_id, record.id, tuple(batch)))
        await self.group.read_barrier()
        return await self._latest(record.id)

    async def load(self, request: LoadRequest) -> Nothing:
        """On the leader."""
        async with self.proposer.proposal(None):
            version = await self.access.existing(request.repository_id)
        keeper = version.record
        if version.pool:
            # What the pool has promised is for all of its members.
            async with self.views.shared(version) as view:
                if not await blocking(Promises.of(view, version.pool.packs).leave_out, request.oids):
                    keeper = version.pool
        if keeper.id not in self._waiting:
            self._waiting[keeper.id] = []
            self.background.spawn(self._drain(keeper.id))
        self._waiting[keeper.id].append(wish := _Wish(request.oids))
        await wish.done
        return Nothing()

    async def _latest(self, repository_id: int) -> Version:
        """A load into the pool does not change the members, so they would not wait for it."""
        record = self.applier.state.catalog.records.get(repository_id)
        if record and record.network:
            await self.applier.version(record.network.pool_id, _DISK_PATIENCE)
        return await self.applier.version(repository_id, _DISK_PATIENCE)

    async def _owed(self, version: Version, oids: Iterable[bytes]) -> Ids:
        packs = (*version.record.packs, *(version.pool.packs if version.pool else ()))
        async with self.views.shared(version) as view:
            promised = await blocking(Promises.of(view, packs).cover, oids)
            return await promises.absent_among(self.git, view, promised)

    async def _ask_leader(self, request: LoadRequest) -> None:
        if (leader := self.group.leader) is None:
            raise NotLeader(f"storage set {request.set_id} has no leader to load objects")
        if leader == self.colleagues.me.id:
            await self.load(request)
            return
        call = asyncio.create_task(self.colleagues.call(self.colleagues.named(leader), routes.LOAD, request))
        try:
            while not (await asyncio.wait([call], timeout=_WATCH_EVERY))[0]:
                if self.group.leader != leader:
                    raise NotLeader("the leader changed while objects were being loaded")
            call.result()
        finally:
            call.cancel()

    async def _drain(self, keeper_id: int) -> None:
        """Those who come during one fetch share the next, which leaves out what the first has brought."""
        waiting, wishes = self._waiting[keeper_id], []
        try:
            while wishes := _next_batch(waiting):
                try:
                    await self._fulfil(keeper_id, wishes)
                except OriginFailed as error:
                    # It is down for them too, and they should not each wait to find that out.
                    _settle([*wishes, *waiting], error)
                except Exception as error:
                    _settle(wishes, error)
        finally:
            _settle([*wishes, *self._waiting.pop(keeper_id)], Unavailable("the node is stopping"))

    async def _fulfil(self, keeper_id: int, wishes: Sequence[_Wish]) -> None:
        try:
            for _ in range(_MAX_TRIES):
                if await self._fetch(keeper_id, {oid for wish in wishes for oid in wish.oids}):
                    return _settle(wishes, None)
            raise Unavailable("the repository kept changing while objects were being loaded")
        except origin.OriginRefused as error:
            if len(wishes) == 1:
                return _settle(wishes, error)
        # One blob that the origin has lost must not fail those who asked for others.
        for wish in wishes:
            await self._fulfil(keeper_id, [wish])
        return None

    async def _fetch(self, keeper_id: int, oids: Collection[bytes]) -> bool:
        """False if the entry was outdated."""
        async with self.proposer.proposal(None) as proposal:
            self.access.require_in_place(keeper_id)
            version = await self._latest(keeper_id)
            keeper = version.record
            if keeper.origin is None or not (owed := await self._owed(version, oids)):
                return True
            await self.access.require_room()
            async with self.scratch.folder("load") as folder:
                await blocking(layout.make_scratch_repository, folder, keeper.object_format)
                quarantine = Quarantine(self.git, folder / "new", keeper.object_format)
                new = await self._receive(keeper, await blocking(list, owed), quarantine, folder)
                packs = await proposal.attach_packs([await blocking(promises.marked, new, Ids())])
            await gate("blobs-fetched", self.colleagues.me.name)
            async with self.proposer.turn(keeper_id):
                verdict = await proposal.submit(LoadBlobs(keeper_id, keeper.pruned_at, packs))
            return verdict is not None and bool(unless_refused(verdict))

    async def _receive(
        self, keeper: Repository, wanted: list[bytes], quarantine: Quarantine, view: Path
    ) -> NewPack:
        assert keeper.origin is not None
        async with (
            origin.connect(keeper.origin, self.secret) as client,
            aclosing(client.pack(wanted)) as pack,
        ):
            try:
                await quarantine.receive(view, self.access.while_there_is_room(pack))
            except BadPack as fault:
                raise client.failure(f"sent a pack that is refused: {fault}", origin.OriginRefused) from None
        new = quarantine.received
        listing = object_ids(new.sources[new.pack.index], keeper.object_format) if new else iter(())
        if new is None or await blocking(lambda: b"".join(listing).split()) != wanted:
            raise client.failure("sent other objects than were asked for", origin.OriginRefused)
        return new


def _next_batch(waiting: list[_Wish]) -> list[_Wish]:
    taken: list[_Wish] = []
    oids: set[bytes] = set()
    for wish in list(waiting):
        if wish.done.done():
            waiting.remove(wish)
        elif not taken or len(oids.union(wish.oids)) <= BATCH:
            waiting.remove(wish)
            taken.append(wish)
            oids.update(wish.oids)
    return taken


def _settle(wishes: Iterable[_Wish], error: Exception | None) -> None:
    for wish in wishes:
        if not wish.done.done():
            if error:
                wish.done.set_exception(error)
            else:
                wish.done.set_result(None)
