"""Starting against a PostgreSQL given by URL."""

import asyncio
import socket
import stat
from urllib.parse import urlsplit

import pytest

from millpond.cluster.config.settings import Address
from millpond.cluster.errors import StartupError
from millpond.router.config import RouterConfig
from millpond.router.daemon import serve
from tests.harness.database import sql


@pytest.fixture
def config(tmp_path, ports):
    (tmp_path / "secret").write_text("a cluster secret for tests\n")

    def config(database_url, **settings):
        return RouterConfig(
            database_url=database_url,
            cluster_secret_file=tmp_path / "secret",
            admin_token_file=tmp_path / "keys" / "token",
            listen=Address(f"127.0.0.1:{ports.claim()}"),
            **settings,
        )

    return config


async def run(config):
    async with serve(config):
        return config.admin_token_file.read_text()


async def fault(config):
    with pytest.raises(StartupError) as failure:
        await run(config)
    assert "\n" not in str(failure.value)
    return str(failure.value)


async def test_two_routers_start_at_once_on_an_empty_database_and_agree_on_a_new_token(config, database_url):
    one, other = config(database_url), config(database_url)
    first, second = await asyncio.gather(run(one), run(other))
    assert first == second
    assert len(first) > 32
    assert stat.S_IMODE(one.admin_token_file.stat().st_mode) == 0o600
    assert list(one.admin_token_file.parent.iterdir()) == [one.admin_token_file]


async def test_an_ordinary_role_and_a_schema_of_its_own_are_enough(config, database_url):
    parts = urlsplit(database_url)
    role = f"owner_of_{parts.path[1:]}"
    sql(database_url, f"CREATE ROLE {role} LOGIN PASSWORD 'p@ss/word'")
    sql(database_url, f"CREATE SCHEMA git AUTHORIZATION {role}")
    await run(config(f"postgres://{role}:p%40ss%2Fword@127.0.0.1:{parts.port}{parts.path}?search_path=git"))
    assert sql(database_url, "SELECT FROM git.repositories") == []


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        ("postgresql://millpond:hunter2@127.0.0.1:{port}/postgres", "password authentication failed"),
        (
            "postgresql://millpond@127.0.0.1:{port}/postgres?password=x@hunter2",
            "password authentication failed",
        ),
        ("postgresql://millpond:hunter2@127.0.0.1:{closed}/db", "/db: connection refused"),
        ("postgresql://millpond:hunter2@127.0.0.1:port/db", "database_url is not a URL"),
        ("mysql://millpond:hunter2@127.0.0.1:{closed}/db", "database_url is not a URL"),
    ],
)
async def test_a_database_fault_is_one_line_without_the_password(config, database_url, ports, url, reason):
    message = await fault(config(url.format(port=urlsplit(database_url).port, closed=ports.claim())))
    assert reason in message
    assert "hunter2" not in message


async def test_a_missing_database_is_named(config, database_url):
    assert '_missing" does not exist' in await fault(config(f"{database_url}_missing"))


async def test_a_schema_from_a_later_release_asks_for_an_upgrade(config, database_url):
    await run(config(database_url))
    sql(database_url, "INSERT INTO schema_migrations VALUES (9999, 'future')")
    message = await fault(config(database_url))
    assert "version 9999" in message
    assert "upgrade this router" in message


async def test_a_port_in_use_is_named(config, database_url):
    settings = config(database_url)
    with socket.create_server(("127.0.0.1", settings.listen.port)):
        assert f"port {settings.listen.port} is in use" in await fault(settings)


async def test_a_spool_folder_that_cannot_be_used_is_named(config, database_url, tmp_path):
    assert "cannot spool pushes in" in await fault(
        config(database_url, spool_dir=tmp_path / "secret" / "spool")
    )
