"""PostgreSQL as people run it: with a streaming standby, behind PgBouncer, or gone silent."""

import os
import shutil
import signal
import socket
import subprocess
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

import psutil
import pytest

from millpond.cli.local.child import Child, stop_all
from millpond.cli.local.ports import HOST, is_listening
from millpond.cli.local.postgres import Postgres, installations
from millpond.cli.local.postgres_user import choose_user
from tests.harness import processes
from tests.harness.database import sql
from tests.harness.waiting import wait_for


def address(url):
    return urlsplit(url).netloc.rpartition("@")[2]


def with_hosts(url, *hosts):
    return url.replace(address(url), ",".join(hosts))


class SilentHost:
    """It takes connections, and never says a word."""

    def __init__(self):
        self._listener = socket.create_server((HOST, 0))
        self._listener.setblocking(False)
        self.address, self.close = f"{HOST}:{self._listener.getsockname()[1]}", self._listener.close

    def callers(self):
        """How many have connected since the last count."""
        count = 0
        with suppress(BlockingIOError):
            while True:
                self._listener.accept()[0].close()
                count += 1
        return count


class Server:
    """It starts as a streaming standby of the server at `source`."""

    def __init__(self, folder, port, source):
        folder.mkdir(mode=0o700)
        (folder / "password").write_text(urlsplit(source).password)
        self.port, self._data = port, folder / "data"
        program = installations()[max(installations())] / "pg_basebackup"
        options = ["--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"]
        subprocess.run([program, "--dbname", source, "--pgdata", self._data, *options], check=True)
        self._postgres = Postgres(folder, port, folder / "log")
        self.url, self.start, self.stop = self._postgres.url(), self._postgres.start, self._postgres.stop
        self.address = address(self.url)

    def promote(self):
        assert sql(self.url, "SELECT pg_promote()")[0][0]

    def demote(self):
        self.stop()
        (self._data / "standby.signal").touch()
        (self._data / "postgresql.auto.conf").write_text("")
        self.start()

    def make_read_only(self):
        sql(self.url, "ALTER SYSTEM SET default_transaction_read_only = on")
        sql(self.url, "SELECT pg_reload_conf()")
        wait_for(lambda: sql(self.url, "SHOW transaction_read_only")[0][0] == "on", "the reload")

    def catch_up_with(self, primary):
        written = sql(primary.url, "SELECT pg_current_wal_flush_lsn()")[0][0]
        wait_for(lambda: sql(self.url, "SELECT pg_last_wal_replay_lsn()")[0][0] >= written, "the standby")

    def routers_sessions(self):
        return len(sql(self.url, "SELECT FROM pg_stat_activity WHERE application_name = 'millpond-router'"))

    @contextmanager
    def frozen(self):
        """As after a power cut: no connection is closed, and none gets an answer."""
        postmaster = self._postgres.child.process
        postmaster.send_signal(signal.SIGSTOP)
        children = processes.descendants(postmaster.pid)
        try:
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.suspend()
            yield
        finally:
            for child in children:
                with suppress(psutil.NoSuchProcess):
                    child.resume()
            postmaster.send_signal(signal.SIGCONT)


def pgbouncer_program():
    if program := shutil.which("pgbouncer", path=f"{os.environ.get('PATH', os.defpath)}:/usr/sbin"):
        return program
    if os.environ.get("MILLPOND_REQUIRE_TOOLS") == "1":
        pytest.fail("MILLPOND_REQUIRE_TOOLS is set, but pgbouncer is not installed", pytrace=False)
    pytest.skip("needs pgbouncer: apt install pgbouncer")


@contextmanager
def pgbouncer(folder, port, url, **settings):
    """`url`, through a PgBouncer that has every default but for `settings`."""
    program, server = pgbouncer_program(), urlsplit(url)
    (folder / "users").write_text(f'"{server.username}" "{server.password}"\n')
    settings = {"listen_addr": HOST, "listen_port": port, "unix_socket_dir": "", **settings}
    lines = ["[databases]", f"* = host={server.hostname} port={server.port}", "[pgbouncer]"]
    lines += [f"auth_file = {folder / 'users'}", *(f"{name} = {value}" for name, value in settings.items())]
    (folder / "pgbouncer.ini").write_text("\n".join(lines) + "\n")
    # Like PostgreSQL, it refuses to run as root.
    identity = choose_user(program, folder).argument
    child = Child("PgBouncer", [program, folder / "pgbouncer.ini"], folder / "log", identity=identity)
    try:
        wait_for(lambda: child.require_running() or is_listening(port), "PgBouncer to listen")
        yield with_hosts(url, f"{HOST}:{port}")
    finally:
        stop_all([child])
