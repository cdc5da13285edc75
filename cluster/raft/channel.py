"""One authenticated connection between two storages, with numbered and signed frames and keepalives."""

import asyncio
import hmac
from collections import deque
from collections.abc import Callable

import msgspec

from millpond.cluster.raft.handshake import Keys, Refused, Socket, receive_bytes
from millpond.cluster.raft.messages import Message
from millpond.cluster.raft.settings import MAX_COMMAND_BYTES, MIB
from millpond.cluster.security.secret import ClusterSecret

MAX_FRAME_BYTES = MAX_COMMAND_BYTES + 2 * MIB
MAX_QUEUED_BYTES = 64 * MIB
KEEPALIVE_INTERVAL = 1.0
MAX_SILENT_INTERVALS = 5

_SEQUENCE_BYTES = 8
_MAC_BYTES = 32
_frames = msgspec.msgpack.Decoder(list[tuple[int, Message]])


class Channel:
    """Delivers messages in the order sent. A frame that is altered, repeated or missing ends the channel.

    The send queue exceeds `MAX_QUEUED_BYTES` by at most one message.
    """

    def __init__(self, socket: Socket, keys: Keys, secret: ClusterSecret) -> None:
        self._socket = socket
        self._keys = keys
        self._secret = secret
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._frames_sent = 0
        self._frames_received = 0
        self._wake = asyncio.Event()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    def send(self, set_id: int, message: Message) -> None:
        """Drops the message if the peer is far behind. A group finds out what was lost, and resends."""
        if self._queued_bytes < MAX_QUEUED_BYTES:
            encoded = msgspec.msgpack.encode((set_id, message))
            self._queue.append(encoded)
            self._queued_bytes += len(encoded)
            self._wake.set()

    def end(self) -> None:
        self._ended.cancel()

    async def receive(self) -> list[tuple[int, Message]]:
        frame = memoryview(await receive_bytes(self._socket))
        signed, mac = frame[:-_MAC_BYTES], frame[-_MAC_BYTES:]
        if not hmac.compare_digest(mac, hmac.digest(self._keys.receiving, signed, "sha256")):
            raise Refused("a frame was altered on its way")
        if int.from_bytes(signed[:_SEQUENCE_BYTES]) != self._frames_received:
            raise Refused("a frame was repeated or left out")
        self._frames_received += 1
        try:
            return _frames.decode(signed[_SEQUENCE_BYTES:])
        except (ValueError, RecursionError) as error:
            raise Refused(f"a frame is malformed: {error}") from error

    async def run(self, deliver: Callable[[int, Message], None]) -> None:
        """Returns after `end`, and raises if the connection breaks or falls silent."""
        # The first frame goes out at once, even empty: it tells the acceptor that the dialler is ready.
        self._wake.set()
        tasks = [asyncio.create_task(work) for work in (self._read(deliver), self._write(), self._watch())]
        try:
            await asyncio.wait([*tasks, self._ended], return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            outcomes = await asyncio.gather(*tasks, return_exceptions=True)
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome

    async def _read(self, deliver: Callable[[int, Message], None]) -> None:
        while True:
            for set_id, message in await self.receive():
                deliver(set_id, message)

    async def _write(self) -> None:
        while True:
            await self._wake.wait()
            batch, size = [], 0
            while self._queue and size < MIB:
                size += len(self._queue[0])
                batch.append(msgspec.Raw(self._queue.popleft()))
            self._queued_bytes -= size
            if not self._queue:
                self._wake.clear()
            signed = self._frames_sent.to_bytes(_SEQUENCE_BYTES) + msgspec.msgpack.encode(batch)
            self._frames_sent += 1
            await self._socket.send_bytes(signed + hmac.digest(self._keys.sending, signed, "sha256"))

    async def _watch(self) -> None:
        # Silent intervals are counted, not timed, so that a pause of our own is not blamed on the peer.
        silent = 0
        while silent < MAX_SILENT_INTERVALS:
            sent, received = self._frames_sent, self._frames_received
            await asyncio.sleep(KEEPALIVE_INTERVAL)
            if self._keys.secret not in self._secret.accepted:
                raise ConnectionResetError("the secret that opened the connection has been retired")
            silent = silent + 1 if received == self._frames_received else 0
            if sent == self._frames_sent:
                self._wake.set()
        raise TimeoutError("the peer has fallen silent")
