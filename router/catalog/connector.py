"""Opens connections to PostgreSQL, also for `millpond doctor`, and keeps all on one writable primary."""

import asyncio
from contextlib import ExitStack
from typing import TypeAlias
from urllib.parse import urlencode

import asyncpg

from millpond.router.catalog.asyncpg_patch import TerminableConnection
from millpond.router.catalog.database_faults import (
    HostFault,
    NoFreeConnection,
    NoPrimary,
    NotWritable,
    SharedSessions,
    diagnose,
)
from millpond.router.catalog.database_url import DatabaseUrl, Host

Session: TypeAlias = "asyncpg.Connection[asyncpg.Record]"

TIMEOUT = 5.0

_SETTINGS = {
    "client_encoding": "UTF8",
    "default_transaction_isolation": "read committed",
    # A router that freezes must not keep its locks from the others.
    "idle_in_transaction_session_timeout": f"{TIMEOUT:.0f}s",
}
_SET = "SELECT set_config(name, value, false) FROM unnest($1::text[], $2::text[]) AS given (name, value)"
# A pooler repeats what the server reported at some earlier start-up, so only a query tells the truth.
_STATE = "SELECT pg_backend_pid(), pg_is_in_recovery(), current_setting('transaction_read_only')::boolean"
_DRIVER_ERRORS = (
    OSError,
    ValueError,
    asyncpg.PostgresError,
    asyncpg.InterfaceError,
    asyncpg.InternalClientError,
)


class Connector:
    """All of the connections that `connect` has returned, and that are open, are to `host`."""

    def __init__(self, url: DatabaseUrl) -> None:
        self.url = url
        self.host = url.hosts[0]
        """The last host that accepted writes. It is tried first, so a silent host costs one timeout only."""
        self.poolers: set[Host] = set()
        """The hosts that were found to be poolers in session mode."""
        self._sessions: set[Session] = set()
        self._searches: set[asyncio.Task[Session]] = set()

    async def connect(self) -> Session:
        """Raises NoPrimary."""
        search = asyncio.create_task(self._search())
        self._searches.add(search)
        search.add_done_callback(self._searches.discard)
        try:
            # Most callers time out before a silent host does. The search goes on, for the next caller.
            return await asyncio.shield(search)
        except asyncio.CancelledError:
            search.add_done_callback(_discard_result)
            raise

    async def connect_to(self, host: Host) -> Session:
        """Raises HostFault, unless it accepts writes and gives each connection a session of its own."""
        try:
            with ExitStack() as on_failure:
                async with asyncio.timeout(self.url.connect_timeout):
                    session = await self._open(host)
                    on_failure.callback(session.terminate)
                    await self._set_up(session, host)
                on_failure.pop_all()
                return session
        except _DRIVER_ERRORS as error:
            raise diagnose(error, self.url) from None

    async def require_writable(self, session: Session) -> None:
        try:
            await _writable_backend(session)
        except NotWritable:
            self.disconnect()
            raise

    def disconnect(self) -> None:
        while self._sessions:
            self._sessions.pop().terminate()

    async def aclose(self) -> None:
        for search in self._searches:
            search.cancel()
        await asyncio.gather(*self._searches, return_exceptions=True)
        self.disconnect()

    async def _search(self) -> Session:
        faults: dict[Host, HostFault] = {}
        while host := next((each for each in (self.host, *self.url.hosts) if each not in faults), None):
            before = self.host
            try:
                session = await self.connect_to(host)
            except HostFault as fault:
                faults[host] = fault
                if host == self.host and isinstance(fault, NotWritable):
                    self.disconnect()
                self._forget_closed()
                if host == self.host and isinstance(fault, NoFreeConnection) and self._sessions:
                    # It is busy and not gone, so another host that takes writes is a former primary.
                    break
                continue
            if self.host not in (before, host):
                # Another search has settled on another host meanwhile.
                session.terminate()
                continue
            if host != self.host:
                self.disconnect()
                self.host = host
            self._forget_closed()
            self._sessions.add(session)
            return session
        raise NoPrimary(self.url, faults)

    def _forget_closed(self) -> None:
        self._sessions = {session for session in self._sessions if not session.is_closed()}

    async def _open(self, host: Host) -> Session:
        url = self.url
        # Or asyncpg would take it from PGTARGETSESSIONATTRS.
        query = urlencode({**url.for_driver, "target_session_attrs": "any"}, errors="surrogateescape")
        return await asyncpg.connect(
            f"postgresql://?{query}",
            host=host.name,
            port=host.port,
            user=url.user,
            password=url.password,
            database=url.database,
            timeout=url.connect_timeout,
            server_settings=dict(url.at_startup),
            connection_class=TerminableConnection,
        )

    async def _set_up(self, session: Session, host: Host) -> None:
        settings = {**self.url.settings, **_SETTINGS}
        await session.execute(_SET, list(settings), list(settings.values()))
        backend = await _writable_backend(session)
        # A pooler makes up the process id that it reports at start-up.
        if backend != session.get_server_pid() and host not in self.poolers:
            await self._require_own_backend(session, backend, host)
            self.poolers.add(host)

    async def _require_own_backend(self, session: Session, backend: int, host: Host) -> None:
        """A pooler that shares backends lends an idle one to another client, or changes ours."""
        other = await self._open(host)
        try:
            theirs = {await other.fetchval("SELECT pg_backend_pid()") for _ in range(2)}
            ours = {backend, await session.fetchval("SELECT pg_backend_pid()")}
        finally:
            other.terminate()
        if ours & theirs or len(ours | theirs) != 2:
            raise SharedSessions


async def _writable_backend(session: Session) -> int:
    """Its process id."""
    ((backend, is_standby, is_read_only),) = await session.fetch(_STATE)
    if is_standby or is_read_only:
        raise NotWritable(is_standby=is_standby)
    return int(backend)


def _discard_result(search: asyncio.Task[Session]) -> None:
    if not search.cancelled() and not search.exception():
        search.result().terminate()
