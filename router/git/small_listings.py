"""Asks for lists of refs over a node's channel, which costs a fraction of an HTTP request."""

from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import SmallListing, Storage
from millpond.router.git.context import GitContext

_MAX_REQUEST = 64 * 1024
_MAX_OPEN = 16
"""So that polls and pushes never wait behind much."""
_MAX_REMEMBERED = 10_000


class SmallListings:
    def __init__(self, rpc: RpcClient) -> None:
        self._rpc = rpc
        self._open = 0
        self._too_long: set[int] = set()
        """Hashes of the requests that got no listing, so that they are not sent twice each time."""

    async def ask(self, context: GitContext, ls_refs: bytes, node: Storage) -> bytes:
        """Empty if the request has to go over HTTP. Without `ls_refs`, it is for the advertisement."""
        request = SmallListing(context.message, context.is_push, ls_refs)
        if len(ls_refs) > _MAX_REQUEST or self._open >= _MAX_OPEN:
            return b""
        key = hash((request.route.repository_id, request.route.protocol, request.push, ls_refs))
        if key in self._too_long or not self._rpc.has_channel(node.url, node.id):
            return b""
        self._open += 1
        try:
            listing = (await self._rpc.call(node.url, node.id, calls.SMALL_LISTING, request)).body
        finally:
            self._open -= 1
        if not listing:
            if len(self._too_long) >= _MAX_REMEMBERED:
                self._too_long.clear()
            self._too_long.add(key)
        return listing
