"""The `ssh_host_keys` table, whose one row has the routers' private keys, sealed."""

from millpond.router.catalog.database import Connection


async def read(connection: Connection) -> bytes | None:
    sealed: bytes | None = await connection.fetchval("SELECT sealed FROM ssh_host_keys")
    return sealed


async def offer(connection: Connection, sealed: bytes) -> None:
    """Of routers that start at once, the first one's keys stay."""
    await connection.execute("INSERT INTO ssh_host_keys (sealed) VALUES ($1) ON CONFLICT DO NOTHING", sealed)


async def replace(connection: Connection, before: bytes, after: bytes) -> None:
    await connection.execute("UPDATE ssh_host_keys SET sealed = $2 WHERE sealed = $1", before, after)
