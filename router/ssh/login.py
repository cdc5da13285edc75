"""One client's connection: its login by public key, and the sessions that it may then open."""

import asyncio
import hashlib
import time
from typing import Any

import asyncssh
import structlog

from millpond.cluster.errors import MillpondError, Overloaded, Unauthenticated
from millpond.cluster.runtime.daemon import Background
from millpond.router.ssh.asyncssh_adapter import Connection
from millpond.router.ssh.channel import Channel
from millpond.router.ssh.limits import ConnectionLimits, Peer
from millpond.router.ssh.sessions import Login, Sessions

log = structlog.get_logger()


class ClientConnection(asyncssh.SSHServer):
    """All that is not overridden here is refused: passwords, certificates and every kind of forwarding.

    `_offered` is set for a key that is merely offered. It counts only once asyncssh has checked a signature.
    """

    _connection: Connection

    def __init__(
        self, peer: Peer, sessions: Sessions, limits: ConnectionLimits, background: Background
    ) -> None:
        self._peer, self._sessions, self._limits, self._background = peer, sessions, limits, background
        self._offered: Login | None = None
        self._login: Login | None = None
        self._refusal: MillpondError | None = None
        self._began = time.perf_counter()
        self._running = 0
        self._idle_timer: asyncio.TimerHandle | None = None

    def connection_made(self, conn: asyncssh.SSHServerConnection) -> None:
        assert isinstance(conn, Connection)
        self._connection = conn

    def connection_lost(self, exc: Exception | None) -> None:
        if self._idle_timer:
            self._idle_timer.cancel()
        if exc and not isinstance(exc, asyncssh.Error | OSError | ValueError):
            log.error("an SSH connection failed", address=self._peer.address, exc_info=exc)
        if self._refusal and not self._login:
            seconds, address = time.perf_counter() - self._began, self._peer.address
            self._sessions.access_log.record(
                "ssh_login", self._refusal.status, seconds, request_id="", path="", actor="", address=address
            )

    def public_key_auth_supported(self) -> bool:
        return True

    async def validate_public_key(self, username: str, key: asyncssh.SSHKey) -> bool:
        self._offered, digest = None, hashlib.sha256(key.public_data).digest()
        try:
            grant = await self._sessions.authenticator.grant_for_key(digest)
            if not self._limits.has_room_for(grant.actor):
                raise Overloaded("this key's token has half of all connections (ssh_max_connections)")
        except MillpondError as error:
            if not isinstance(error, Unauthenticated) and type(error) is not type(self._refusal):
                # Or the user would think that the key is at fault.
                why = error if isinstance(error, Overloaded) else "keys cannot be checked just now"
                self._connection.send_auth_banner(f"millpond: {why}; try again shortly\n")
            self._refusal = error
            return False
        own_address = self._connection.get_extra_info("sockname")[0]
        self._offered = Login(digest, grant.actor, self._peer.address, own_address)
        return True

    def auth_completed(self) -> None:
        assert self._offered is not None
        self._login = self._offered
        self._limits.note_login(self._peer, self._login.actor)
        self._close_if_idle()

    def session_requested(self) -> Channel:
        return Channel(self._connection, self._start, self._sessions.config.idle_timeout)

    def _start(self, channel: Channel) -> asyncio.Task[Any]:
        assert self._login is not None and self._idle_timer is not None
        self._idle_timer.cancel()
        self._running += 1
        task = self._background.spawn(self._sessions.run(self._login, channel))
        task.add_done_callback(self._note_end)
        return task

    def _note_end(self, _: asyncio.Task[Any]) -> None:
        self._running -= 1
        self._close_if_idle()

    def _close_if_idle(self) -> None:
        if self._login and not (self._running or self._connection.is_closed()):
            timeout = 0 if self._login.is_revoked else self._sessions.config.idle_timeout
            self._idle_timer = asyncio.get_running_loop().call_later(timeout, self._connection.close)
