"""All that relies on asyncssh's internals: a connection that can hold back its login and its writers."""

import asyncio
from collections.abc import Sequence
from typing import Any

import asyncssh

_MAX_UNSENT = 4 * 1024 * 1024


class Connection(asyncssh.SSHServerConnection):
    """A channel's writer learns only of its window, which the client chooses.

    While the socket is full or keys are being exchanged, asyncssh queues up to 128 MiB. So writers also wait
    for `has_room`, and a client that makes the queue grow by its own requests is dropped.
    """

    def __init__(self, options: asyncssh.SSHServerConnectionOptions, owner: asyncssh.SSHServer) -> None:
        super().__init__(asyncio.get_running_loop(), options)
        self._protocol_factory = lambda: owner
        self.has_room = asyncio.Event()
        self.has_room.set()
        self.has_spoken = asyncio.Event()
        """The client has sent something, or has gone. Nothing is read from then until `begin_login`."""
        self._held: bytes | None = b""

    def data_received(self, data: bytes, datatype: int | None = None) -> None:
        if self._held is None:
            super().data_received(data, datatype)
            return
        self._held += data
        self.has_spoken.set()
        if self._transport:
            self._transport.pause_reading()

    def connection_lost(self, exc: Exception | None = None) -> None:
        self.has_spoken.set()
        super().connection_lost(exc)

    def begin_login(self) -> None:
        held, self._held = self._held, None
        if self._transport and held:
            self._transport.resume_reading()
            self.data_received(held)

    def _defer_packet(self, pkttype: int, args: Sequence[bytes], handler: Any) -> None:
        super()._defer_packet(pkttype, args, handler)
        self.has_room.clear()
        if self._deferred_bytes > _MAX_UNSENT:
            self.abort()

    def _send_deferred_packets(self) -> None:
        super()._send_deferred_packets()
        if not self._deferred_packets:
            self.has_room.set()
