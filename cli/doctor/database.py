"""What `millpond doctor` checks in PostgreSQL. Unlike a router's start, it migrates nothing."""

import asyncio
from contextlib import aclosing

import asyncpg

from millpond.cli.doctor.findings import Findings
from millpond.cluster.rpc.messages import Storage
from millpond.router.catalog import database_url
from millpond.router.catalog.connector import Connector, Session
from millpond.router.catalog.database import OUTAGE, TIMEOUT, cause_of
from millpond.router.catalog.database_faults import HostFault, NoPrimary, NotWritable
from millpond.router.config import RouterConfig
from millpond.router.fleet.diagnosis import NO_STORAGE_KNOWN
from millpond.schema.runner import bundled, versions

_STARTED = "SELECT pg_postmaster_start_time()"


async def check(findings: Findings, config: RouterConfig) -> list[Storage]:
    """Return the storages that the catalog lists."""
    try:
        async with aclosing(Connector(database_url.parse(config.database_url))) as connector:
            connection = await connector.connect()
            async with asyncio.timeout(TIMEOUT):
                storages = await _inspect(findings, connection, config.replication_factor)
                started = await connection.fetchval(_STARTED)
            await _check_other_hosts(findings, connector, started)
            return storages
    except database_url.BadUrl as error:
        findings.failure("database", error, "correct database_url")
    except NoPrimary as error:
        findings.problem("database", f"cannot use the database: {error.by_host}", error.remedy)
    except (*OUTAGE, asyncpg.PostgresError) as error:
        remedy = "see the log of the server or the pooler"
        if isinstance(error, asyncpg.InsufficientPrivilegeError):
            remedy = "make the user in database_url the database's owner"
        findings.problem("database", f"cannot use the database: {cause_of(error)}", remedy)
    return []


async def _check_other_hosts(findings: Findings, connector: Connector, primary_started: object) -> None:
    """A router needs the other hosts only after a failover, which is too late to learn of a fault."""
    url = connector.url
    for number, host in enumerate(url.hosts, 1):
        if host == connector.host:
            continue
        name = f"host {number} of database_url" if url.is_ambiguous else str(host)
        try:
            connection = await connector.connect_to(host)
        except NotWritable as fault:
            findings.ok("database", f"{name} is not in use: {fault}")
            continue
        except HostFault as fault:
            findings.warning("database", f"{name} could not take over: {fault}", fault.remedy)
            continue
        try:
            # Two poolers may lead to one server.
            if await connection.fetchval(_STARTED, timeout=TIMEOUT) == primary_started:
                findings.ok("database", f"{name} is another way to the same primary")
            else:
                remedy = "stop the former primary, or make it a standby, before routers write to both"
                findings.problem("database", f"{name} is a second server that takes writes", remedy)
        finally:
            connection.terminate()


async def _inspect(findings: Findings, connection: Session, needed: int) -> list[Storage]:
    if (encoding := await connection.fetchval("SHOW server_encoding")) != "UTF8":
        findings.problem("database", f"its encoding is {encoding}", "use one made with `--encoding UTF8`")
    if not await connection.fetchval("SELECT to_regclass('schema_migrations') IS NOT NULL"):
        if await connection.fetchval("SELECT has_schema_privilege(current_schema(), 'CREATE')"):
            findings.ok("database", "it is empty, and the router's first start makes the tables")
        else:
            findings.problem("database", "this user cannot make tables", "make it the database's owner")
        return []
    found, required = await versions(connection)
    known = bundled()[-1].version
    state = f"PostgreSQL {connection.get_server_version().major} has the schema at version {found}"
    if required > known:
        findings.problem("database", f"{state}, and this release knows only {known}", "upgrade this router")
        return []
    findings.ok("database", state if found >= known else f"{state}, which the next start migrates to {known}")
    rows = await connection.fetch(
        "SELECT name, storage_id, url FROM storages WHERE replaced_at IS NULL ORDER BY name"
    )
    if len(rows) < needed:
        findings.problem(
            "peers",
            f"replication_factor is {needed}, but the database knows only {len(rows)} of that many nodes",
            "start more nodes, or run `millpond doctor --config FILE` on those that are missing"
            if rows
            else NO_STORAGE_KNOWN,
        )
    return [Storage(*row) for row in rows]
