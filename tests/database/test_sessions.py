"""One task closes every connection when it meets a fault, whatever the other tasks are doing with them."""

import asyncio

import pytest

from millpond.router.catalog.database import OUTAGE, Database


async def test_a_query_whose_connection_is_closed_once_it_is_prepared_fails_as_an_outage(database_url):
    async with Database.open(database_url) as database:
        session = await database.connect()
        query = session.fetch("SELECT 'not prepared yet'")
        await asyncio.wait([query.send(None)])
        session.terminate()
        with pytest.raises(OUTAGE, match="closed"):
            query.send(None)
        assert session.is_closed()
