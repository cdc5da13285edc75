"""Cached tokens are checked again on whichever server takes over."""

import asyncio

import pytest

from millpond.cluster.api.models import CreateToken
from millpond.cluster.errors import Unauthenticated
from millpond.cluster.security.secret import ClusterSecret
from millpond.router.access import credential_cache
from millpond.router.access.authenticator import Authenticator
from millpond.router.access.credentials import AdminToken
from millpond.router.catalog.database import Database
from tests.database.steps import until


async def test_a_token_is_dropped_after_a_slow_reconnection_to_a_server_with_the_same_count_of_changes(
    database_url, tmp_path, monkeypatch
):
    async with Database.open(database_url) as database:
        cache = credential_cache.CredentialCache(database, outage_grace=600)
        tokens = Authenticator(AdminToken.load(tmp_path / "token"), ClusterSecret(b"s"), database, cache)
        token = (await tokens.create_token(CreateToken(repositories=["*"], access="read"))).token.encode()
        await tokens.grant_for(token)
        connect, connections = database.connect, []

        async def slow_after_the_first():
            if connections:
                await asyncio.sleep(credential_cache._WATCH_TIMEOUT * 1.2)
            connections.append(await connect())
            return connections[-1]

        monkeypatch.setattr(database, "connect", slow_after_the_first)
        watch = asyncio.create_task(cache.watch())
        try:
            await until(lambda: cache._changes_seen >= 0, "the first look")
            async with database.transaction() as transaction:
                # Without triggers the count stays, as on a standby that never heard of this token.
                await transaction.execute("SET LOCAL session_replication_role = replica; DELETE FROM tokens")
            connections[0].terminate()
            await until(lambda: not cache._cached, "the token to be dropped")
            with pytest.raises(Unauthenticated):
                await tokens.grant_for(token)
        finally:
            watch.cancel()
