"""A URL that libpq takes is honoured, or refused by the name of what cannot be."""

from contextlib import closing
from urllib.parse import quote, urlsplit

import pytest

from millpond.router.catalog.database import Database
from tests.database.servers import SilentHost, address, with_hosts
from tests.database.steps import ask, doctor, refusal


@pytest.fixture(scope="module")
def url(database_server):
    with database_server.database() as url:
        yield url


@pytest.fixture(autouse=True)
def _no_default_server(monkeypatch, ports):
    """A URL that is taken for one without a host must not reach a server that the tests did not start."""
    monkeypatch.setenv("PGHOST", "127.0.0.1")
    monkeypatch.setenv("PGPORT", str(ports.claim()))


async def test_the_usual_parameters_are_taken(url):
    usual = (
        "connect_timeout=10&keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3"
        "&tcp_user_timeout=9000&channel_binding=prefer&gssencmode=disable&target_session_attrs=read-write"
        "&load_balance_hosts=random&sslmode=prefer&sslcompression=0&sslsni=1&sslcertmode=allow"
        "&fallback_application_name=other&application_name=ours&client_encoding=LATIN1"
    )
    query = "SELECT current_setting('application_name') || chr(26085)"
    assert await ask(f"{url}?{usual}", query) == "ours日"
    assert await doctor(f"{url}?{usual}") == ""


async def test_options_are_set_but_not_over_what_the_router_relies_on(url):
    options = r"-c lock_timeout=7s -cwork_mem=9MB --search-path=public,\ other -c client_encoding=LATIN1"
    options += " -c default_transaction_isolation=serializable"
    names = ["lock_timeout", "work_mem", "search_path", "client_encoding", "transaction_isolation"]
    async with Database.open(f"{url}?options={quote(options)}") as database, database.connection() as db:
        found = [await db.fetchval("SELECT current_setting($1)", name) for name in names]
    assert found == ["7s", "9MB", "public, other", "UTF8", "read committed"]
    assert await ask(f"{url}?options=-S%202048", "SHOW work_mem") == "2MB"


async def test_every_way_to_name_the_server_works(url, tmp_path, ports, monkeypatch):
    parts, closed = urlsplit(url), ports.claim()
    port, name, password = parts.port, parts.path[1:], parts.password
    (tmp_path / "pgpass").write_text(f"127.0.0.1:{port}:*:millpond:{password}\n")
    (tmp_path / "pgpass").chmod(0o600)
    (tmp_path / "services").write_text(f"[git]\nhost=127.0.0.1,127.0.0.1\nport={closed},{port}\n")
    monkeypatch.setenv("PGSERVICEFILE", str(tmp_path / "services"))
    rest = f"user=millpond&password={password}&dbname={name}"
    for each in (
        f" {url}\n",
        with_hosts(url, f"[::1]:{closed}", address(url)),
        with_hosts(url, quote(str(tmp_path), safe=""), address(url)),
        f"postgres://millpond@{address(url)}/{name}?passfile={tmp_path}/pgpass",
        f"postgresql://?host=127.0.0.1,127.0.0.1&port={closed},{port}&{rest}",
        f"postgresql://?hostaddr=127.0.0.1&port={port}&{rest}",
        f"postgresql://127.0.0.1?port={port}&{rest}",
        f"postgresql://?service=git&{rest}",
    ):
        assert await ask(each, "SELECT current_database()") == name
    monkeypatch.setenv("PGPORT", str(port))
    assert await ask(f"postgresql://?{rest}", "SELECT current_database()") == name
    assert "it has no such section" in await refusal("postgresql://?service=other")


async def test_connect_timeout_ends_the_wait_for_a_silent_host(url):
    with closing(SilentHost()) as silent:
        assert "it does not answer" in await refusal(f"{with_hosts(url, silent.address)}?connect_timeout=1")


@pytest.mark.parametrize(
    "parameter",
    [
        "channel_binding=require",
        "gssencmode=require",
        "require_auth=scram-sha-256",
        "requirepeer=postgres",
        "sslcrldir=/crls",
        "sslcertmode=disable",
        "sslsni=0",
        "sslmode=verify",
        "target_session_attrs=standby",
        "replication=database",
        "connect_timeout=soon",
    ],
)
async def test_what_cannot_be_honoured_is_refused_by_name(url, parameter):
    assert f"{parameter.partition('=')[0]} in database_url is " in await refusal(f"{url}?{parameter}")


async def test_a_protection_that_the_environment_asks_for_is_not_ignored(url, monkeypatch):
    monkeypatch.setenv("PGCHANNELBINDING", "require")
    assert "PGCHANNELBINDING is 'require', which is not supported" in await refusal(url)


async def test_a_misspelt_parameter_is_named(url):
    assert '"sslmod"; correct that parameter' in await refusal(f"{url}?sslmod=require")


async def test_a_password_that_is_missing_is_named(url, monkeypatch, tmp_path):
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "absent"))
    assert "correct the user and password" in await refusal(f"postgresql://millpond@{address(url)}/postgres")


@pytest.mark.parametrize("blank", ["", " \t\n"])
async def test_a_blank_url_is_refused(blank):
    assert "database_url is empty" in await refusal(blank)


@pytest.mark.parametrize(
    "mistake",
    [
        "postgresql://millpond:hunter2/x@{address}/db",
        "postgresql://millpond:hunter2#x@{address}/db",
        "postgresql://millpond:x@[hunter2@{address}/db",
        "postgresql://millpond:x@{address}/hunter2@{address}/db",
        "postgresql://millpond:x@{address}?sslmode=hunter2@{address}/db",
        "postgresql://millpond:x@{address}?sslcert=hunter2@{address}/db",
        "postgresql://millpond:x@{address}?hunter2@{address}/db",
        "postgresql://{address}/db?password=hunter2&sslmode",
        "postgresql://millpond:hunter2%00@{address}/db",
        "postgresql://millpond:hunter2@127.0.0.1:99999/db",
        "postgresql://millpond:hunter2@{address},/db",
        "host=127.0.0.1 password=hunter2",
    ],
)
async def test_a_malformed_url_does_not_show_the_password(url, mistake):
    said = await refusal(mistake.format(address=address(url)))
    assert "percent-encode" in said
    assert "hunter2" not in said
