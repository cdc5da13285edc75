"""One authenticated connection between two daemons, with numbered and signed frames and keepalives."""

import asyncio
import hmac
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

import msgspec

from millpond.cluster.raft.handshake import Keys, Refused, Socket, receive_bytes
from millpond.cluster.raft.settings import MAX_COMMAND_BYTES, MIB
from millpond.cluster.runtime.ticks import next_tick
from millpond.cluster.security.secret import ClusterSecret

MAX_FRAME_BYTES = MAX_COMMAND_BYTES + 2 * MIB
MAX_QUEUED_BYTES = 64 * MIB
KEEPALIVE_INTERVAL = 1.0
MAX_SILENT_INTERVALS = 5

_SEQUENCE_BYTES = 8
_MAC_BYTES = 32
M = TypeVar("M")


class Channel(Generic[M]):
    """Delivers messages in the order sent. A frame that is altered, repeated or missing ends the channel.

    Each message comes with a number, such as its storage set's id. The send queue exceeds
    `MAX_QUEUED_BYTES` by at most one message.
    """

    def __init__(
        self,
        socket: Socket,
        keys: Keys,
        secret: ClusterSecret,
        frames: "msgspec.msgpack.Decoder[list[tuple[int, M]]]",
    ) -> None:
        self._frames = frames
        self._socket = socket
        self._keys = keys
        # Keyed once, since setting a key costs more than signing a small frame.
        self._sending_mac = hmac.new(keys.sending, digestmod="sha256")
        self._receiving_mac = hmac.new(keys.receiving, digestmod="sha256")
        self._secret = secret
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._frames_sent = 0
        self._frames_received = 0
        self._wake = asyncio.Event()
        self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()

    @property
    def queued_bytes(self) -> int:
        return self._queued_bytes

    @property
    def is_backed_up(self) -> bool:
        return self._queued_bytes >= MAX_QUEUED_BYTES

    @property
    def has_old_secret(self) -> bool:
        return self._keys.secret != self._secret.signing

    def send(self, number: int, message: object) -> None:
        """Drops the message if `is_backed_up`. A group finds out what was lost, and resends."""
        if not self.is_backed_up:
            encoded = msgspec.msgpack.encode((number, message))
            self._queue.append(encoded)
            self._queued_bytes += len(encoded)
            self._wake.set()

    def end(self) -> None:
        self._ended.cancel()

    async def receive(self) -> list[tuple[int, M]]:
        frame = memoryview(await receive_bytes(self._socket))
        signed, mac = frame[:-_MAC_BYTES], frame[-_MAC_BYTES:]
        if not hmac.compare_digest(mac, _mac(self._receiving_mac, signed)):
            raise Refused("a frame was altered on its way")
        if int.from_bytes(signed[:_SEQUENCE_BYTES]) != self._frames_received:
            raise Refused("a frame was repeated or left out")
        self._frames_received += 1
        try:
            return self._frames.decode(signed[_SEQUENCE_BYTES:])
        except (ValueError, RecursionError) as error:
            raise Refused(f"a frame is malformed: {error}") from error

    async def run(self, deliver: Callable[[int, M], None]) -> None:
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

    async def _read(self, deliver: Callable[[int, M], None]) -> None:
        while True:
            for number, message in await self.receive():
                deliver(number, message)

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
            await self._socket.send_bytes(signed + _mac(self._sending_mac, signed))

    async def _watch(self) -> None:
        # Silent intervals are counted, not timed, so that a pause of our own is not blamed on the peer.
        silent = 0
        while silent < MAX_SILENT_INTERVALS:
            sent, received = self._frames_sent, self._frames_received
            await next_tick(KEEPALIVE_INTERVAL)
            if self._keys.secret not in self._secret.accepted:
                raise ConnectionResetError("the secret that opened the connection has been retired")
            silent = silent + 1 if received == self._frames_received else 0
            if sent == self._frames_sent:
                self._wake.set()
        raise TimeoutError("the peer has fallen silent")


def _mac(keyed: hmac.HMAC, signed: bytes | memoryview) -> bytes:
    mac = keyed.copy()
    mac.update(signed)
    return mac.digest()
