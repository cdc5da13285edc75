"""The embedded PostgreSQL, in each way that it can be run here."""

import os
import signal
import subprocess
from contextlib import ExitStack

import asyncpg
import psutil
import pytest

from millpond.cli.local import postgres as embedded
from millpond.cli.local.postgres import Postgres, installations
from millpond.cli.local.postgres_user import METHODS, choose_user
from millpond.cli.local.stopping import Stopped
from millpond.cluster.errors import StartupError
from tests.harness import processes
from tests.harness.database import sql

NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="only root has to become someone else")


@pytest.fixture
def server_in(ports, tmp_path):
    with ExitStack() as stack:

        def make(folder=tmp_path / "postgres", methods=METHODS):
            server = Postgres(folder, ports.claim(), tmp_path / "postgres.log", methods)
            stack.callback(server.stop)
            return server

        yield make


def test_it_is_durable_utf8_and_asks_for_a_password(database_server):
    url = database_server.postgres.url()
    settings = dict(sql(url, "SELECT name, setting FROM pg_settings"))
    assert settings["fsync"] == "on"
    assert settings["server_encoding"] == "UTF8"
    assert settings["listen_addresses"] == "127.0.0.1"
    assert settings["unix_socket_directories"] == ""
    assert {row[0] for row in sql(url, "SELECT auth_method FROM pg_hba_file_rules")} == {"scram-sha-256"}
    with pytest.raises(asyncpg.InvalidPasswordError):
        sql(url.replace("@", "0@"), "SELECT 1")


@as_root
def test_root_can_run_the_same_data_either_way_under_a_closed_parent(server_in, tmp_path):
    for method in METHODS:
        try:
            choose_user(installations()[max(installations())] / "postgres", tmp_path, (method,))
        except StartupError as refusal:
            pytest.skip(str(refusal))
    tmp_path.chmod(0o700)
    for run, method in enumerate(["switch", "namespace", "switch"], 1):
        server = server_in(methods=(method,))
        server.start()
        sql(server.url(), "CREATE TABLE IF NOT EXISTS runs ()")
        sql(server.url(), "INSERT INTO runs DEFAULT VALUES")
        assert len(sql(server.url(), "SELECT FROM runs")) == run
        assert psutil.Process(server.child.pid).uids().real != NOBODY
        server.stop()
    assert tmp_path.stat().st_mode & 0o777 == 0o700
    look = subprocess.run(["ls", "data"], cwd=tmp_path / "postgres", user=NOBODY, capture_output=True)
    assert look.returncode != 0


def test_a_crash_during_initdb_or_later_needs_no_repair(server_in, tmp_path):
    def give_up_midway(seconds):
        if any(tmp_path.glob("postgres/draft-*/PG_VERSION")):
            raise Stopped

    interrupted = server_in()
    with pytest.raises(Stopped):
        interrupted.start(give_up_midway)
    os.killpg(interrupted.child.pid, signal.SIGKILL)
    assert not (tmp_path / "postgres/data").exists()

    crashed = server_in()
    crashed.start()
    sql(crashed.url(), "CREATE TABLE kept AS SELECT 7 AS number")
    # A backend that cannot notice its server's death goes on holding the shared memory.
    backend = processes.descendants(crashed.child.pid)[0]
    backend.suspend()
    os.kill(crashed.child.pid, signal.SIGKILL)

    server = server_in()
    server.start()
    assert sql(server.url(), "SELECT number FROM kept")[0]["number"] == 7
    assert not processes.is_alive(backend.pid)
    assert not any(tmp_path.glob("postgres/draft-*"))


def test_data_keeps_the_major_version_that_made_it(server_in, monkeypatch, tmp_path):
    oldest = min(installations())
    with monkeypatch.context() as earlier_release:
        earlier_release.setattr(embedded, "installations", lambda: {oldest: installations()[oldest]})
        server = server_in()
        server.start()
        server.stop()
    server.start()
    assert sql(server.url(), "SHOW server_version")[0][0].startswith(f"{oldest}.")
    server.stop()

    (tmp_path / "postgres/data/PG_VERSION").write_text("12\n")
    with pytest.raises(StartupError, match="needs PostgreSQL 12"):
        server.start()


def test_a_path_may_be_longer_than_postgresql_allows(server_in, tmp_path):
    parent = tmp_path.joinpath(*["it's a löng name " * 10] * 8)
    parent.mkdir(parents=True)
    server = server_in(parent / "postgres")
    server.start()
    assert sql(server.url(), "SELECT 1")[0][0] == 1
