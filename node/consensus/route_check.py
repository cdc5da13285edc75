"""Checks a router's route against the log, and finds the version of the repository to work on."""

import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager

from millpond.cluster.errors import Conflict, Moving, NotLeader, ReplicaBehind, StaleRoute, StorageFull
from millpond.cluster.raft import Group
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import GitRequest, ReplicaQuery, StatusRequest
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.machine import State
from millpond.cluster.state.records import Repository
from millpond.node.git.command import GitFailed, Unreadable
from millpond.node.replicas.applier import Applier, Version
from millpond.node.set_peers import SetPeers
from millpond.node.storage.space import Space

# A read can go to another replica, so it gives up sooner than a write.
_READ_TIMEOUT = 0.5
_WRITE_TIMEOUT = 2.0
_OPERATION_TIMEOUT = 5.0
_TRANSFER_EVERY = 2.0
_ROOM_CHECKED_EVERY = 4 * 1024 * 1024


class RouteCheck:
    def __init__(
        self,
        group: Group[Decision],
        applier: Applier,
        set_peers: SetPeers,
        space: Space,
        background: Background,
    ) -> None:
        self._group, self._applier, self._background = group, applier, background
        self._set_peers, self._space = set_peers, space
        self._transferred_at = -_TRANSFER_EVERY

    async def confirm(self, route: GitRequest) -> Repository:
        """The record as of some moment during this call, whichever member this is."""
        await self._group.read_barrier()
        require_present(self._applier.state, route.repository_id)
        return _checked(route, self._applier.state.repositories.records.get(route.repository_id))

    def suspect(self, version: Version) -> ReplicaBehind:
        """Git has failed as if a stored pack were damaged. Another replica should take the request."""
        self._applier.suspects.add(version.record.id)
        return ReplicaBehind(f"{self._set_peers.me.name} is checking its copy of {version.record.label}")

    @contextmanager
    def suspecting(self, *versions: Version) -> Iterator[None]:
        """On a sign of damage these replicas are checked, and the router tries again."""
        try:
            yield
        except (GitFailed, Unreadable) as fault:
            if isinstance(fault, GitFailed) and not fault.suggests_damage:
                raise
            errors = [self.suspect(version) for version in versions]
            raise errors[0] from None

    async def for_read(self, route: GitRequest) -> Version:
        await self.confirm(route)
        return await self.latest(route)

    async def sibling(self, version: Version, route: GitRequest) -> Version:
        """Another member of its network, which the caller may read."""
        other = await self.for_read(route)
        if not (version.pool and other.pool and version.pool.id == other.pool.id):
            raise Conflict(f"{route.path} is not in the network of {version.record.path}")
        return other

    async def latest(self, route: GitRequest) -> Version:
        """For a read that has been confirmed."""
        version = await self._applier.version(route.repository_id, _READ_TIMEOUT)
        _checked(route, version.record)
        return version

    async def for_write(self, route: GitRequest) -> Version:
        """No majority is asked: what a deposed leader checks against, it cannot commit."""
        self.require_in_place(route.repository_id)
        version = await self.on_leader(route.repository_id)
        _checked(route, version.record)
        return version

    async def existing(self, repository_id: int) -> Version:
        """For an operation, which names a repository by id alone."""
        if repository_id not in self._applier.state.repositories.records:
            # "Not found" is final, and a deposed leader must not say it.
            await self._group.read_barrier()
        self._applier.state.repositories.repository(repository_id)
        self.require_in_place(repository_id)
        return await self.on_leader(repository_id, _OPERATION_TIMEOUT)

    def require_in_place(self, *repository_ids: int) -> None:
        """The router waits out a freeze, and then follows the repository."""
        for repository_id in repository_ids:
            require_present(self._applier.state, repository_id)
            if self._applier.state.moves.departure_of(repository_id):
                raise ReplicaBehind("it is frozen for a move")

    def room_in(self, record: Repository) -> int | None:
        """What its quota leaves by now."""
        repositories = self._applier.state.repositories
        return (
            repositories.quota_left(repositories.records[record.id])
            if record.id in repositories.records
            else None
        )

    async def require_room(self) -> None:
        """Before taking new data. If another member has room, the request goes there."""
        try:
            self._space.require()
        except StorageFull:
            if await self.transfer_to_node_with_space():
                raise NotLeader(f"{self._set_peers.me.name} is low on disk") from None
            raise

    async def while_there_is_room(self, pack: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
        unchecked = _ROOM_CHECKED_EVERY
        async for chunk in pack:
            if unchecked >= _ROOM_CHECKED_EVERY:
                await self.require_room()
                unchecked = 0
            unchecked += len(chunk)
            yield chunk

    async def transfer_to_node_with_space(self) -> bool:
        """False if there is no such member."""
        statuses = await self._set_peers.broadcast(calls.STATUS, StatusRequest(is_probe=True), 1)
        transferee = max(statuses, key=lambda member: statuses[member].room, default=None)
        if transferee is None or not statuses[transferee].room:
            return False
        await self._group.transfer_leadership(transferee.id)
        return True

    async def on_leader(self, repository_id: int, timeout: float = _WRITE_TIMEOUT) -> Version:
        try:
            return await self._applier.version(repository_id, timeout)
        except ReplicaBehind:
            if time.monotonic() - self._transferred_at > _TRANSFER_EVERY:
                self._transferred_at = time.monotonic()
                self._background.spawn(self._make_way(repository_id))
            raise

    async def _make_way(self, repository_id: int) -> None:
        """Only the leader writes, so one that lacks a repository lets a member lead that has it."""
        record = self._applier.state.repositories.records.get(repository_id)
        query = ReplicaQuery(self._set_peers.set_id, repository_id)
        able = [
            member.id
            for member, status in (await self._set_peers.broadcast(calls.REPLICA, query, 1)).items()
            if record
            and status.replica
            and status.replica.generation >= record.generation
            and not status.damage
        ]
        if able and self._set_peers.me.id not in able:
            await self._group.transfer_leadership(able[0])


def require_present(state: State, repository_id: int) -> None:
    """After a hand-off the new home may take writes, so the old one must not even be read."""
    if state.moves.has_left(repository_id):
        raise Moving("it is moving to other storages")


def _checked(route: GitRequest, record: Repository | None) -> Repository:
    if record is None or record.epoch != route.epoch:
        raise StaleRoute(f"{route.path} is not in storage set {route.set_id}")
    if record.path is None or record.path.lower() != route.path.lower():
        raise StaleRoute(f"{route.path} has been renamed")
    if route.anonymous and record.visibility != "public":
        raise StaleRoute(f"{route.path} is not public")
    return record
