"""What the catalog says of the tokens, SSH keys and issuers in use, kept in step with revocations."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Collection
from contextlib import suppress
from typing import Literal, NamedTuple

import asyncpg

from millpond.cluster.api import models
from millpond.cluster.runtime.ticks import next_tick
from millpond.router.access.grants import Grant
from millpond.router.access.signed_tokens import Verifier
from millpond.router.catalog import issuers, tokens
from millpond.router.catalog.database import OUTAGE, CatalogUnavailable, Database

CAPACITY = 50_000
_WATCH_EVERY = 0.25
_FRESH_FOR = 0.75
_WATCH_TIMEOUT, _LOOKUP_TIMEOUT = 1.0, 3.0


class Credential(NamedTuple):
    kind: Literal["token", "key", "issuer"]
    id: bytes
    """The SHA-256 of a token or a key, or an issuer's name."""


def actor_of(token_id: int) -> str:
    return f"token {token_id}"


def _grant(token: models.Token) -> Grant:
    refs = None if token.refs is None else tuple(token.refs)
    return Grant(
        actor_of(token.id), token.access, tuple(token.repositories), token.expires_at, token.name, refs=refs
    )


async def _read(
    connection: tokens.AnyConnection, credentials: Collection[Credential]
) -> dict[Credential, Grant | Verifier]:
    """Those that exist."""
    found: dict[Credential, Grant | Verifier] = {}
    for kind in {each.kind for each in credentials}:
        ids = [each.id for each in credentials if each.kind == kind]
        if kind == "issuer":
            named = await issuers.by_names(connection, [each.decode() for each in ids])
            found |= {Credential(kind, each.name.encode()): Verifier(each) for each in named}
        else:
            by_id = await (tokens.by_digests if kind == "token" else tokens.by_keys)(connection, ids)
            found |= {Credential(kind, digest): _grant(token) for digest, token in by_id.items()}
    return found


class CredentialCache:
    """A cached credential is used without a query only while `watch` has confirmed the cache within
    `_FRESH_FOR` or, if the database is unreachable, within the outage grace. So outside an outage, a
    revocation on any router takes effect here within `_FRESH_FOR`.
    """

    def __init__(
        self,
        database: Database,
        outage_grace: float,
        require_own_database: Callable[[], Awaitable[None]] | None = None,
    ) -> None:
        """Git erases a stored token that is refused. So while `require_own_database` raises, an unknown
        credential gets that error.
        """
        self._require_own_database = require_own_database
        self._database = database
        self._outage_grace = outage_grace
        self._cached: OrderedDict[Credential, Grant | Verifier] = OrderedDict()
        self._changes: dict[Credential, int] = {}
        """For those cached since the last check: the change count when each was read."""
        self._changes_seen = -1
        """The change count at the last check, or -1 to have everything read again."""
        self._times_forgotten = 0
        self._confirmed_at = 0.0
        self._is_cut_off = False
        self._checked = asyncio.Event()

    @property
    def _is_trusted(self) -> bool:
        return time.monotonic() - self._confirmed_at <= (
            self._outage_grace if self._is_cut_off else _FRESH_FOR
        )

    async def get(self, credential: Credential, *, afresh: bool = False) -> Grant | Verifier | None:
        """Raises CatalogUnavailable if it cannot be checked."""
        found = self._cached.get(credential)
        if found is None or not self._is_trusted or (afresh and not self._is_cut_off):
            found = await self._look_up(credential)
        with suppress(KeyError):
            self._cached.move_to_end(credential)
        return found

    def forget(self, is_meant: Callable[[Credential, Grant | Verifier], bool]) -> None:
        """So that a change takes effect at once on the router that made it."""
        self._times_forgotten += 1
        for credential in [each for each, value in self._cached.items() if is_meant(each, value)]:
            del self._cached[credential]

    async def watch(self) -> None:
        """Polls for changes, since a notification could be lost unnoticed.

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
        stale = [credential for credential, seen in unconfirmed.items() if seen != changes]
        if credentials := list(self._cached) if changes != self._changes_seen else stale:
            async with asyncio.timeout(_LOOKUP_TIMEOUT):
                found = await _read(connection, credentials)
            for credential in credentials:
                self._cached.pop(credential, None)
            self._cached.update(found)
        self._changes = dict(self._changes.items() - unconfirmed.items())
        self._changes_seen = changes
        self._confirmed_at = began
        self._is_cut_off = False
        self._checked.set()

    async def _wait_for_watch(self, credential: Credential) -> None:
        """Only `watch` can tell an outage from a busy pool, and a request may meet the outage first."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOKUP_TIMEOUT):
                while credential in self._cached and not (self._is_trusted or self._is_cut_off):
                    self._checked.clear()
                    await self._checked.wait()

    async def _look_up(self, credential: Credential) -> Grant | Verifier | None:
        began, forgotten = time.monotonic(), self._times_forgotten
        try:
            async with self._database.connection(_LOOKUP_TIMEOUT) as connection:
                # In this order, a change in between only has the credential read once more.
                changes, found = await tokens.changes(connection), await _read(connection, [credential])
            if credential not in found and self._require_own_database:
                await self._require_own_database()
        except CatalogUnavailable:
            await self._wait_for_watch(credential)
            if credential in self._cached and self._is_trusted:
                return self._cached[credential]
            raise
        if credential not in found:
            self._cached.pop(credential, None)
            return None
        if forgotten != self._times_forgotten:
            return found[credential]
        if not self._cached:
            self._confirmed_at, self._is_cut_off = began, False
        self._cached[credential], self._changes[credential] = found[credential], changes
        if len(self._cached) > CAPACITY:
            self._cached.popitem(last=False)
        return found[credential]
