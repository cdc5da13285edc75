"""What `millpond doctor` checks in PostgreSQL. Unlike a router's start, it migrates nothing."""

import asyncpg

from millpond.cli.findings import Findings
from millpond.cluster.rpc.messages import Storage
from millpond.router.catalog.database import OUTAGE, TIMEOUT, cause_of
from millpond.router.config import RouterConfig
from millpond.schema.runner import bundled


async def check(findings: Findings, config: RouterConfig) -> list[Storage]:
    """Return the storages that it lists."""
    try:
        connection = await asyncpg.connect(config.database_url, timeout=TIMEOUT, command_timeout=TIMEOUT)
        try:
            return await _inspect(findings, connection, config.replication_factor)
        finally:
            connection.terminate()
    except (ValueError, IndexError, OverflowError):
        # The parser's own message may quote the password.
        findings.problem(
            "database",
            "database_url is not a URL",
            "write postgresql://user:password@host:5432/millpond, with the password percent-encoded",
        )
    except (*OUTAGE, asyncpg.PostgresError) as error:
        remedy = "start PostgreSQL, or correct the host and port in database_url"
        if isinstance(error, asyncpg.InvalidAuthorizationSpecificationError):
            remedy = "correct the user and password in database_url, or let them in with pg_hba.conf"
        elif isinstance(error, asyncpg.InvalidCatalogNameError):
            remedy = "make it with `createdb --owner USER --encoding UTF8 --template template0 NAME`"
        elif isinstance(error, asyncpg.InsufficientPrivilegeError):
            remedy = "make the user in database_url the database's owner"
        # An unescaped character spills the password into the parts that an error names.
        is_spilt = config.database_url.count("@") > 1
        cause = type(error).__name__ if is_spilt and not isinstance(error, OSError) else cause_of(error)
        findings.problem("database", f"cannot use the database: {cause}", remedy)
    return []


async def _inspect(
    findings: Findings, connection: "asyncpg.Connection[asyncpg.Record]", needed: int
) -> list[Storage]:
    if (encoding := await connection.fetchval("SHOW server_encoding")) != "UTF8":
        findings.problem("database", f"its encoding is {encoding}", "use one made with `--encoding UTF8`")
    if await connection.fetchval("SELECT pg_is_in_recovery()"):
        findings.problem(
            "database", "it is a standby, and takes no writes", "point database_url at the primary"
        )
    if not await connection.fetchval("SELECT to_regclass('schema_migrations') IS NOT NULL"):
        if await connection.fetchval("SELECT has_schema_privilege(current_schema(), 'CREATE')"):
            findings.ok("database", "it is empty, and the router's first start makes the tables")
        else:
            findings.problem("database", "this user cannot make tables", "make it the database's owner")
        return []
    found = await connection.fetchval("SELECT coalesce(max(version), 0) FROM schema_migrations")
    known = bundled()[-1].version
    state = f"PostgreSQL {connection.get_server_version().major} has the schema at version {found}"
    if found > known:
        findings.problem("database", f"{state}, and this release knows only {known}", "upgrade this router")
        return []
    findings.ok("database", state if found == known else f"{state}, which the next start migrates to {known}")
    rows = await connection.fetch(
        "SELECT name, storage_id, url FROM storages WHERE replaced_at IS NULL ORDER BY name"
    )
    if len(rows) < needed:
        findings.problem(
            "peers",
            f"replication_factor is {needed}, but the database knows only {len(rows)} of that many nodes",
            "start more nodes, or run `millpond doctor --config FILE` on those that are missing",
        )
    return [Storage(*row) for row in rows]
