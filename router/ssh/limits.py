"""Bounds the SSH connections, and the rate of logins, so that one address cannot keep others out."""

import asyncio
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from ipaddress import IPv6Address, ip_address, ip_network
from weakref import WeakValueDictionary


@dataclass(eq=False)
class Peer:
    """One connection."""

    address: str
    drop: Callable[[], object]
    actor: str = ""
    """Empty until it has logged in."""

    @property
    def source(self) -> str:
        """A machine on IPv6 has a whole network to itself."""
        address = ip_address(self.address.partition("%")[0])
        if not isinstance(address, IPv6Address):
            return str(address)
        return str(address.ipv4_mapped or ip_network((address, 64), strict=False))


class ConnectionLimits:
    """`_open` never has more than `max_connections`. `_anonymous` has those not logged in, oldest first."""

    def __init__(self, max_connections: int, login_rate: float) -> None:
        self._max_connections = max_connections
        self._login_interval = 1 / login_rate
        self._open: set[Peer] = set()
        self._anonymous: dict[Peer, str] = {}
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._next_login_at = 0.0

    def __len__(self) -> int:
        return len(self._open)

    def admit(self, peer: Peer) -> bool:
        """At the limit, the address with the most unfinished logins loses its oldest."""
        if len(self._open) >= self._max_connections:
            if not self._anonymous:
                return False
            by_source = defaultdict(list)
            for each, source in self._anonymous.items():
                by_source[source].append(each)
            oldest = max(by_source.values(), key=len)[0]
            self.release(oldest)
            oldest.drop()
        self._open.add(peer)
        self._anonymous[peer] = peer.source
        return True

    def readdress(self, peer: Peer, address: str) -> None:
        peer.address = address
        if peer in self._anonymous:
            self._anonymous[peer] = peer.source

    def has_room_for(self, actor: str) -> bool:
        """One token gets at most half, so that a job which leaks connections keeps nobody else out."""
        return 2 * sum(peer.actor == actor for peer in self._open) < self._max_connections

    def note_login(self, peer: Peer, actor: str) -> None:
        peer.actor = actor
        self._anonymous.pop(peer, None)

    def release(self, peer: Peer) -> None:
        self._open.discard(peer)
        self._anonymous.pop(peer, None)

    async def turn_to_log_in(self, peer: Peer) -> None:
        """Addresses take turns, since each has only one of its connections in the queue."""
        async with self._turns.setdefault(peer.source, asyncio.Lock()):
            now = asyncio.get_running_loop().time()
            at = max(now, self._next_login_at)
            self._next_login_at = at + self._login_interval
            if at > now:
                await asyncio.sleep(at - now)
