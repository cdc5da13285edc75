"""Checks a router's route against the log, and finds the version of the repository to work on."""

import dataclasses

from millpond.cluster.errors import Conflict, Moving, ReplicaBehind, StaleRoute
from millpond.cluster.raft import Group
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.state.decisions import Decision
from millpond.cluster.state.machine import State
from millpond.cluster.state.records import Repository
from millpond.node.consensus.incoming import IncomingPacks
from millpond.node.consensus.leader_transfer import LeaderTransfer
from millpond.node.replicas.applier import Applier, Version

# A read can go to another replica, so it gives up sooner than a write.
_READ_TIMEOUT = 0.5
_WRITE_TIMEOUT = 2.0
_OPERATION_TIMEOUT = 5.0


class RouteCheck:
    """A read passes the read barrier first. A write need not, because the log rejects a stale one.

    A version for a read has only the refs that the caller may see. One for a write has all.
    """

    def __init__(
        self,
        group: Group[Decision],
        applier: Applier,
        leader_transfer: LeaderTransfer,
        incoming: IncomingPacks,
    ) -> None:
        self._incoming = incoming
        self._group = group
        self._applier = applier
        self._leader_transfer = leader_transfer

    async def confirm(self, route: GitRequest) -> Repository:
        """The record as of some moment during this call, on a follower as well as on the leader."""
        if route.incoming:
            self._incoming.find(route.incoming)
        await self._group.read_barrier()
        require_present(self._applier.state, route.repository_id)
        return _checked(route, self._applier.state.repositories.records.get(route.repository_id))

    async def for_read(self, route: GitRequest) -> Version:
        await self.confirm(route)
        return await self.latest(route)

    async def for_listing(self, route: GitRequest) -> Version:
        """Like `for_read`, for a read of refs alone. The version may be ahead of the disk."""
        await self.confirm(route)
        version = self._applier.version_in_memory(route.repository_id)
        return await as_seen_by(route, version) if version else await self.latest(route)

    async def sibling(self, version: Version, route: GitRequest) -> Version:
        """One of the same network or family. The router has checked that the caller may read it."""
        other = await self.for_read(route)
        if version.pool and other.pool:
            is_related = version.pool.id == other.pool.id
        else:
            family = version.record.family
            is_related = (
                not (version.pool or other.pool) and family is not None and family == other.record.family
            )
        if not is_related:
            raise Conflict(
                f"{route.path} is not in the network of {version.record.path}, nor are they private forks of "
                "one repository; have one join the other's network, or fetch from one and push to the other"
            )
        return other

    async def latest(self, route: GitRequest) -> Version:
        """The version on disk, for a read that `confirm` has already passed."""
        version = await self._applier.version(route.repository_id, _READ_TIMEOUT)
        _checked(route, version.record)
        if route.incoming:
            version = dataclasses.replace(version, incoming=self._incoming.find(route.incoming))
        return await as_seen_by(route, version)

    async def for_write(self, route: GitRequest) -> Version:
        """There is no read barrier: a deposed leader may check against old state, but cannot commit."""
        self.require_in_place(route.repository_id)
        version = await self.on_leader(route.repository_id)
        _checked(route, version.record)
        return version

    async def for_small_write(self, route: GitRequest) -> Version:
        """Like `for_write`, but the version may be ahead of the disk. No view can be made of it."""
        self.require_in_place(route.repository_id)
        if version := self._applier.version_in_memory(route.repository_id):
            _checked(route, version.record)
            return version
        return await self.for_write(route)

    def record_for_write(self, route: GitRequest) -> Repository:
        """Like `for_write`, for a write that reads nothing from the replica."""
        self.require_in_place(route.repository_id)
        return _checked(route, self._applier.state.repositories.records.get(route.repository_id))

    async def existing(self, repository_id: int) -> Version:
        """The version for an operation on the leader, which names a repository by id alone."""
        if repository_id not in self._applier.state.repositories.records:
            # "Not found" is final, and a deposed leader must not say it.
            await self._group.read_barrier()
        self._applier.state.repositories.repository(repository_id)
        self.require_in_place(repository_id)
        return await self.on_leader(repository_id, _OPERATION_TIMEOUT)

    def require_in_place(self, *repository_ids: int) -> None:
        """Raise if a move has frozen any of them. The router waits, and then follows the repository."""
        for repository_id in repository_ids:
            require_present(self._applier.state, repository_id)
            if self._applier.state.moves.departure_of(repository_id):
                raise ReplicaBehind("it is frozen for a move")

    async def on_leader(self, repository_id: int, timeout: float = _WRITE_TIMEOUT) -> Version:
        """Only the leader writes, so a leader whose replica is behind looks for a peer to take over."""
        try:
            return await self._applier.version(repository_id, timeout)
        except ReplicaBehind:
            self._leader_transfer.begin_to_node_with_replica(repository_id)
            raise


async def as_seen_by(route: GitRequest, version: Version) -> Version:
    return version if route.is_admin_call else await version.without_hidden_refs()


def require_present(state: State, repository_id: int) -> None:
    """After a hand-off the target set may take writes, so the source must not even be read."""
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
