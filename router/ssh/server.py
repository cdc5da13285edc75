"""Accepts SSH connections, and says which of SSH's features and algorithms they get."""

import asyncio
import socket
from collections.abc import Sequence
from contextlib import suppress

import asyncssh
import structlog
from prometheus_client import CollectorRegistry, Gauge

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.runtime.daemon import Background
from millpond.cluster.security import ssh_keys
from millpond.router.ssh import proxy_protocol
from millpond.router.ssh.asyncssh_adapter import Connection
from millpond.router.ssh.host_keys import HostKey, HostKeys
from millpond.router.ssh.limits import ConnectionLimits, Peer
from millpond.router.ssh.login import ClientConnection
from millpond.router.ssh.sessions import Sessions
from millpond.router.trusted_proxies import TrustedProxies

log = structlog.get_logger()

_KEY_EXCHANGES = (
    "mlkem768x25519*",
    "curve25519-sha256*",
    "ecdh-sha2-nistp*",
    "diffie-hellman-group14-sha256",
)
_CIPHERS = ("aes128-gcm@openssh.com", "aes256-gcm@openssh.com", "aes128-ctr", "aes256-ctr")
"""The client chooses, and would take ChaCha20, which costs the router half as much again."""
_MACS = ("hmac-sha2-256-etm@openssh.com", "hmac-sha2-512-etm@openssh.com", "hmac-sha2-256", "hmac-sha2-512")
_SIGNATURES = (*(kind for kind in ssh_keys.KINDS if kind != "ssh-rsa"), "rsa-sha2-512", "rsa-sha2-256")
_MAX_KEYS_TRIED, _MAX_SESSIONS = 20, 10
_KEEPALIVE_INTERVAL = 15.0
_LONGEST_ACCEPT_PAUSE = 0.1


class SshServer:
    """Each connection has a task, and ends with it."""

    def __init__(self, sessions: Sessions, host_keys: HostKeys, registry: CollectorRegistry) -> None:
        self._config = config = sessions.config
        self._sessions, self._host_keys = sessions, host_keys
        self._limits = ConnectionLimits(config.ssh_max_connections, config.ssh_login_rate)
        self._proxies = TrustedProxies(config.trusted_proxies if config.ssh_proxy_protocol else ())
        self._background = Background()
        self._options: tuple[Sequence[HostKey], asyncssh.SSHServerConnectionOptions] | None = None
        self._accepting: asyncio.Task[None] | None = None
        # It would log each packet's kind, and what clients send.
        asyncssh.set_log_level("CRITICAL")
        gauge = Gauge("millpond_ssh_connections", "Open SSH connections to this router.", registry=registry)
        gauge.set_function(lambda: len(self._limits))

    def start(self, listener: socket.socket) -> None:
        listener.setblocking(False)
        self._accepting = self._background.spawn(self._accept(listener))

    def stop_accepting(self) -> None:
        if self._accepting:
            self._accepting.cancel()

    async def close(self) -> None:
        await self._background.close()

    async def _accept(self, listener: socket.socket) -> None:
        with listener:
            while True:
                try:
                    client, address = await asyncio.get_running_loop().sock_accept(listener)
                except OSError as error:
                    log.warning("cannot accept an SSH connection", cause=error.strerror)
                    await asyncio.sleep(_LONGEST_ACCEPT_PAUSE)
                else:
                    self._background.spawn(self._serve(client, address[0]))

    async def _serve(self, client: socket.socket, address: str) -> None:
        task, connection = asyncio.current_task(), None
        assert task is not None
        peer = Peer(address, task.cancel)
        try:
            if not self._host_keys.current:
                _turn_away(client, "this router has no host keys; its log says why")
            elif not self._limits.admit(peer):
                _turn_away(client, "too many connections (ssh_max_connections); try again shortly")
            else:
                if self._proxies.trusts(address):
                    async with asyncio.timeout(self._config.ssh_login_timeout):
                        self._limits.readdress(peer, await _proxied_client(client) or address)
                owner = ClientConnection(peer, self._sessions, self._limits, self._background)
                connection = Connection(self._current_options(), owner)
                await self._converse(connection, client, peer)
        except InvalidRequest as error:
            log.warning("refused an SSH connection", address=address, why=str(error))
        except OSError:
            pass
        finally:
            self._limits.release(peer)
            if connection:
                connection.abort()
            else:
                client.close()

    async def _converse(self, connection: Connection, client: socket.socket, peer: Peer) -> None:
        await asyncio.get_running_loop().connect_accepted_socket(lambda: connection, client)
        async with asyncio.timeout(self._config.ssh_login_timeout):
            await connection.has_spoken.wait()
            if not connection.is_closed():
                await self._limits.turn_to_log_in(peer)
        connection.begin_login()
        await connection.wait_closed()

    def _current_options(self) -> asyncssh.SSHServerConnectionOptions:
        keys, config = self._host_keys.current, self._config
        if self._options is None or self._options[0] is not keys:
            options = asyncssh.SSHServerConnectionOptions(
                config=None,
                server_version="Millpond",
                server_host_keys=asyncssh.load_keypairs(
                    [asyncssh.import_private_key(each.private_text) for each in keys]
                ),
                # Only as one string can they have wildcards, and match none that this OpenSSL lacks.
                kex_algs=",".join(_KEY_EXCHANGES),
                encryption_algs=_CIPHERS,
                mac_algs=_MACS,
                signature_algs=_SIGNATURES,
                compression_algs=None,
                host_based_auth=False,
                kbdint_auth=False,
                password_auth=False,
                gss_host=None,
                x509_trusted_certs=None,
                allow_pty=False,
                agent_forwarding=False,
                accept_env=["GIT_PROTOCOL"],
                line_editor=False,
                encoding=None,
                login_timeout=config.ssh_login_timeout,
                max_auth_tries=_MAX_KEYS_TRIED,
                max_sessions=_MAX_SESSIONS,
                # So that no proxy or firewall drops a session whose client is busy.
                keepalive_interval=_KEEPALIVE_INTERVAL,
                keepalive_count_max=max(int(config.idle_timeout / _KEEPALIVE_INTERVAL), 3),
            )
            self._options = keys, options
        return self._options[1]


async def _proxied_client(client: socket.socket) -> str | None:
    header = b""
    while missing := proxy_protocol.bytes_missing(header):
        if not (data := await asyncio.get_running_loop().sock_recv(client, missing)):
            raise ConnectionResetError
        header += data
    return proxy_protocol.client_in(header)


def _turn_away(client: socket.socket, why: str) -> None:
    """SSH allows lines of text before a server's version. `ssh -v` shows them."""
    log.warning("refused an SSH connection", why=why)
    with suppress(OSError):
        client.send(f"millpond: {why}\r\n".encode())
