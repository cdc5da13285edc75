"""Turns a request's token into a grant, from a cache that follows revocations."""

import asyncio
import hashlib
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from contextlib import suppress

import asyncpg
from msgspec.structs import asdict

from millpond.cluster.api import models
from millpond.cluster.errors import NotFound, Unauthenticated
from millpond.cluster.runtime.ticks import next_tick
from millpond.router.access.credentials import AdminToken, could_be_issued, new_token
from millpond.router.access.grants import ADMIN, Grant
from millpond.router.catalog import tokens
from millpond.router.catalog.database import OUTAGE, CatalogUnavailable, Database

CAPACITY = 50_000
_WATCH_EVERY = 0.25
_FRESH_FOR = 0.75
_WATCH_TIMEOUT, _LOOKUP_TIMEOUT = 1.0, 3.0


def _grant(token: models.Token) -> Grant:
    return Grant(f"token {token.id}", token.access, token.repositories, token.expires_at, token.name)


class Authenticator:
    """Caches the grants of tokens in use, by the SHA-256 of the token.

    A cached grant is used without a query only while `watch` has confirmed the cache within `_FRESH_FOR` or,
    if the database is unreachable, within the outage grace. So outside an outage, a revocation on any router
    takes effect here within `_FRESH_FOR`.
    """

    def __init__(
        self,
        admin: AdminToken,
        database: Database,
        outage_grace: float,
        require_own_database: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Git erases a stored token that is refused. So while `require_own_database` raises, an unknown token
        gets that error and not Unauthenticated.
        """
        self._require_own_database = require_own_database
        self._admin = admin
        self._database = database
        self._outage_grace = outage_grace
        self._cached: OrderedDict[bytes, Grant] = OrderedDict()
        self._changes: dict[bytes, int] = {}
        """For tokens cached since the last check: the table's change count when each was read."""
        self._changes_seen = -1
        """The change count at the last check, or -1 to have every cached token read again."""
        self._confirmed_at = 0.0
        self._is_cut_off = False
        self._checked = asyncio.Event()

    @property
    def _is_trusted(self) -> bool:
        return time.monotonic() - self._confirmed_at <= (
            self._outage_grace if self._is_cut_off else _FRESH_FOR
        )

    async def grant_for(self, token: bytes) -> Grant:
        """Raises Unauthenticated, or CatalogUnavailable if the token cannot be checked."""
        if self._admin.matches(token):
            return ADMIN
        if not could_be_issued(token):
            raise Unauthenticated("the token is not valid")
        digest = hashlib.sha256(token).digest()
        grant = self._cached.get(digest)
        if grant is None or not self._is_trusted:
            grant = await self._look_up(digest)
        if grant is None:
            raise Unauthenticated("the token is not valid")
        if grant.has_expired:
            raise Unauthenticated("the token has expired")
        with suppress(KeyError):
            self._cached.move_to_end(digest)
        return grant

    async def create_token(self, request: models.CreateToken) -> models.NewToken:
        secret = new_token()
        async with self._database.transaction() as transaction:
            token = await tokens.add(transaction, hashlib.sha256(secret.encode()).digest(), request)
        return models.NewToken(**asdict(token), token=secret)

    async def revoke(self, token_id: int) -> None:
        async with self._database.transaction() as transaction:
            digest = await tokens.remove(transaction, token_id)
        if digest is None:
            raise NotFound(f"there is no token {token_id}")
        self._cached.pop(digest, None)

    async def watch(self) -> None:
        """Polls for changes to the tokens, since a notification could be lost unnoticed.

        It has its own connection, so that a busy pool is not taken for an outage.
        """
        while True:
            await next_tick(_WATCH_EVERY)
            if self._cached:
                try:
                    connection = await self._connect()
                    try:
                        while self._cached:
                            await self._confirm(connection)
                            await next_tick(_WATCH_EVERY)
                    finally:
                        connection.terminate()
                except (*OUTAGE, asyncpg.PostgresError):
                    self._note_outage()

    async def _connect(self) -> "asyncpg.Connection[asyncpg.Record]":
        # Requests need to know soon, but a distant or second host may take longer and must still be reached.
        overdue = asyncio.get_running_loop().call_later(_WATCH_TIMEOUT, self._note_outage)
        try:
            connection = await self._database.connect()
        finally:
            overdue.cancel()
        # A promoted standby that lagged may have reached the same count by other changes.
        self._changes_seen = -1
        return connection

    def _note_outage(self) -> None:
        self._is_cut_off = True
        self._checked.set()

    async def _confirm(self, connection: "asyncpg.Connection[asyncpg.Record]") -> None:
        began, unconfirmed = time.monotonic(), dict(self._changes)
        async with asyncio.timeout(_WATCH_TIMEOUT):
            changes = await tokens.changes(connection)
        stale = [digest for digest, seen in unconfirmed.items() if seen != changes]
        if digests := list(self._cached) if changes != self._changes_seen else stale:
            async with asyncio.timeout(_LOOKUP_TIMEOUT):
                _, found = await tokens.among(connection, digests)
            for digest in digests:
                self._cached.pop(digest, None)
            self._cached.update((digest, _grant(token)) for digest, token in found.items())
        self._changes = dict(self._changes.items() - unconfirmed.items())
        self._changes_seen = changes
        self._confirmed_at = began
        self._is_cut_off = False
        self._checked.set()

    async def _wait_for_watch(self, digest: bytes) -> None:
        """Only `watch` can tell an outage from a busy pool, and a request may meet the outage first."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOKUP_TIMEOUT):
                while digest in self._cached and not (self._is_trusted or self._is_cut_off):
                    self._checked.clear()
                    await self._checked.wait()

    async def _look_up(self, digest: bytes) -> Grant | None:
        began = time.monotonic()
        try:
            async with self._database.connection(_LOOKUP_TIMEOUT) as connection:
                changes, found = await tokens.among(connection, [digest])
            if digest not in found and self._require_own_database:
                await self._require_own_database()
        except CatalogUnavailable:
            await self._wait_for_watch(digest)
            if digest in self._cached and self._is_trusted:
                return self._cached[digest]
            raise
        if digest not in found:
            self._cached.pop(digest, None)
            return None
        if not self._cached:
            self._confirmed_at, self._is_cut_off = began, False
        self._cached[digest], self._changes[digest] = _grant(found[digest]), changes
        if len(self._cached) > CAPACITY:
            self._cached.popitem(last=False)
        return _grant(found[digest])
