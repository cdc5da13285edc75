"""The packs that wait on this node for a pre-receive check, which may read them meanwhile."""

import secrets
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from millpond.cluster.errors import Unauthenticated, Unavailable
from millpond.cluster.rpc.messages import IncomingId
from millpond.node.git.packs import NewPack


class IncomingPacks:
    """An id is valid from the start of one call to a check until its end."""

    def __init__(self, storage_id: str) -> None:
        self._storage_id = storage_id
        self._packs: dict[str, Sequence[NewPack]] = {}
        self.observers: list[Callable[[IncomingId], None]] = []
        """Each is told when an id has ended."""

    @contextmanager
    def readable(self, packs: Sequence[NewPack]) -> Iterator[IncomingId]:
        incoming = IncomingId(self._storage_id, secrets.token_hex(16))
        self._packs[incoming.id] = packs
        try:
            yield incoming
        finally:
            del self._packs[incoming.id]
            for observer in self.observers:
                observer(incoming)

    def find(self, incoming: IncomingId) -> Sequence[NewPack]:
        if incoming.storage_id != self._storage_id:
            raise Unavailable("another node has the pushed objects")
        if incoming.id not in self._packs:
            raise Unauthenticated("the token was for a pre-receive check that has ended")
        return self._packs[incoming.id]
