"""Runs the command of an SSH session for a key that has logged in, and records it like an HTTP request."""

import secrets
import time
from dataclasses import dataclass
from functools import partial

import msgspec

from millpond.cluster.errors import Unauthenticated
from millpond.cluster.rpc.signing import CLOCK_TOLERANCE
from millpond.cluster.runtime import request_ids
from millpond.cluster.runtime.inflight import InflightRequests
from millpond.router.access.authenticator import LFS_TOKEN_LIFETIME, Authenticator
from millpond.router.config import RouterConfig
from millpond.router.errors import client_error
from millpond.router.git.caller import Caller
from millpond.router.git.context import GitContext
from millpond.router.git.service import GitService
from millpond.router.ssh import commands
from millpond.router.ssh.channel import Channel
from millpond.router.ssh.commands import Command
from millpond.router.ssh.git_session import GitSession
from millpond.router.ssh.urls import lfs_url
from millpond.router.web.access_log import AccessLog

_CLIENT_CLOSED = 499


@dataclass
class Login:
    """A connection whose client has proved that it has the key with this SHA-256."""

    key: bytes
    actor: str
    address: str
    own_address: str
    """The router's end of the connection."""
    is_revoked: bool = False


@dataclass(frozen=True)
class Sessions:
    config: RouterConfig
    authenticator: Authenticator
    git: GitService
    inflight: InflightRequests
    access_log: AccessLog

    async def run(self, login: Login, channel: Channel) -> None:
        request_id, began = secrets.token_hex(16), time.perf_counter()
        command, status = None, _CLIENT_CLOSED
        with self.inflight.counted(), request_ids.serving(request_id):
            try:
                try:
                    command = commands.parse(channel.command)
                    await self._run(login, channel, command)
                    status = 200
                except ConnectionError:
                    pass
                except Exception as error:
                    failure = client_error(error)
                    if command is None or command.kind not in ("fetch", "push", "archive"):
                        channel.say(str(failure))
                    status = failure.status
                    login.is_revoked |= isinstance(failure, Unauthenticated)
                await channel.exit(0 if status == 200 else 1)
            finally:
                self.access_log.record(
                    f"ssh_{command.kind if command else 'unknown'}",
                    status,
                    time.perf_counter() - began,
                    request_id=request_id,
                    path=ascii(command.path)[1:-1] if command else "",
                    actor=login.actor,
                    address=login.address,
                )

    async def _run(self, login: Login, channel: Channel, command: Command) -> None:
        authorize = partial(self._authorize, login, channel, command)
        match command.kind:
            case "greeting":
                name = (await self.authenticator.grant_for_key(login.key)).name
                await channel.write(
                    [f"Hello, {name}. Your key works. Millpond serves Git, and has no shell.\n".encode()]
                )
            case "lfs_download" | "lfs_upload":
                await channel.write([self._lfs_answer(login, await authorize())])
            case kind:
                session = GitSession(self.config, self.git, channel, authorize)
                await {"fetch": session.fetch, "push": session.push, "archive": session.archive}[kind]()

    async def _authorize(self, login: Login, channel: Channel, command: Command) -> GitContext:
        grant = await self.authenticator.grant_for_key(login.key)
        caller = Caller(grant=grant, request_id=request_ids.current(), protocol=channel.git_protocol)
        return await self.git.authorize(caller, command.path, push=command.kind in ("push", "lfs_upload"))

    def _lfs_answer(self, login: Login, context: GitContext) -> bytes:
        path = context.route.path
        token = self.authenticator.lfs_token(login.key, path, may_write=context.is_push)
        answer = {
            "href": f"{lfs_url(self.config, login.own_address)}/{path}.git/info/lfs",
            "header": {"Authorization": f"Bearer {token}"},
            # Another router may check the token.
            "expires_in": LFS_TOKEN_LIFETIME - CLOCK_TOLERANCE,
        }
        return msgspec.json.encode(answer) + b"\n"
