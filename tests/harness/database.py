"""One PostgreSQL server, from which each test takes a database of its own."""

import asyncio
import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from urllib.parse import unquote, urlsplit

import asyncpg

from millpond.cli.local.postgres import Postgres


def sql(url, query, *args):
    """The rows of one statement."""

    async def fetch():
        connection = await asyncpg.connect(url)
        try:
            return await connection.fetch(query, *args)
        finally:
            await connection.close()

    # On another thread, because an async test has a loop running on this one.
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(asyncio.run, fetch()).result()


class DatabaseServer:
    def __init__(self, folder, ports):
        self.postgres = Postgres(folder / "postgres", ports.claim(), folder / "postgres.log")
        self._numbers = itertools.count(1)
        # A copy of the template's files takes less CPU than one through the log, but syncs each of them.
        self._strategy = "FILE_COPY" if folder.is_relative_to("/dev/shm") else "WAL_LOG"

    def make_logins_cheap(self):
        """Each login hashes the password 4,096 times by default, which is a third of a connection's cost."""
        url = self.postgres.url("template1")
        password = unquote(urlsplit(url).password)
        sql(f"{url}?scram_iterations=1", f"ALTER ROLE CURRENT_USER PASSWORD $text${password}$text$")

    @contextmanager
    def database(self):
        name = f"test_{next(self._numbers)}"
        sql(self.postgres.url(), f"CREATE DATABASE {name} STRATEGY {self._strategy}")
        try:
            yield self.postgres.url(name)
        finally:
            sql(self.postgres.url(), f"DROP DATABASE {name} WITH (FORCE)")
