"""What the tests of this folder do with a `database_url`."""

import asyncio
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from millpond.cli.doctor import database as check_database
from millpond.cli.doctor.findings import Findings
from millpond.cluster.errors import StartupError
from millpond.router.catalog.database import CatalogUnavailable, Database
from millpond.router.catalog.session import CatalogSession
from millpond.router.config import RouterConfig
from tests.harness.waiting import wait_for


async def until(condition, what):
    """`wait_for`, while this loop runs on."""
    return await asyncio.to_thread(wait_for, condition, what)


async def ask(url, query):
    async with Database.open(url) as database, database.connection() as connection:
        return await connection.fetchval(query)


async def port_in_use(database, timeout=5):
    """Of the server that answers, as soon as one does."""
    async with asyncio.timeout(60):
        while True:
            try:
                async with database.connection(timeout) as connection:
                    return await connection.fetchval("SELECT inet_server_port()")
            except CatalogUnavailable:
                await asyncio.sleep(0.05)


@asynccontextmanager
async def present(database):
    presence = CatalogSession(database)
    running = asyncio.create_task(presence.run())
    try:
        await until(presence.established.is_set, "the standing connection")
        yield presence
    finally:
        running.cancel()
        await asyncio.wait([running])


async def doctor(url):
    findings = Findings("router")
    config = RouterConfig(database_url=url, cluster_secret_file=Path("s"), admin_token_file=Path("t"))
    await check_database.check(findings, config)
    found = [each for each in findings.all if each.check == "database" and each.level != "ok"]
    return "\n".join(f"{each.level}: {each.message}; {each.fix}" for each in found)


async def refusal(url):
    """The line with which a router will not start. The doctor must end with the same cause and remedy."""
    with pytest.raises(StartupError) as failure:
        await ask(url, "SELECT")
    message, finding = str(failure.value), await doctor(url)
    assert "\n" not in message
    assert finding.startswith("problem: ")
    assert message.endswith(finding.removeprefix("problem: ").removeprefix("cannot use the database: "))
    return message
