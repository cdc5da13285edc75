"""A database as JSON: the migrations that made it, and its rows as text. Any PostgreSQL major loads it."""

import asyncpg

from millpond.schema.runner import Migration, bundled, migrate

_TABLES = "SELECT tablename FROM pg_tables WHERE schemaname = 'public' ORDER BY 1"
_SEQUENCES = "SELECT sequencename, last_value FROM pg_sequences WHERE last_value IS NOT NULL ORDER BY 1"
_DATES = """
    SELECT table_name, column_name FROM information_schema.columns
    WHERE table_schema = 'public' AND data_type = 'timestamp with time zone'
"""


async def take(url):
    connection = await asyncpg.connect(url)
    try:
        return {
            "taken_at": await connection.fetchval("SELECT now()::text"),
            "migrations": [vars(migration) for migration in bundled()],
            "sequences": dict(map(tuple, await connection.fetch(_SEQUENCES))),
            "tables": {
                table: [row for (row,) in await connection.fetch(f"SELECT t::text FROM {table} t ORDER BY 1")]
                for (table,) in await connection.fetch(_TABLES)
            },
        }
    finally:
        await connection.close()


async def load(url, dump):
    connection = await asyncpg.connect(url)
    try:
        await migrate(connection, [Migration(**fields) for fields in dump["migrations"]])
        # No trigger fires, since the rows already hold what the triggers did.
        await connection.execute("SET session_replication_role = replica")
        for table, rows in dump["tables"].items():
            await connection.execute(f"DELETE FROM {table}")
            records = f"SELECT (line::{table}).* FROM unnest($1::text[]) line"
            await connection.execute(f"INSERT INTO {table} OVERRIDING SYSTEM VALUE {records}", rows)
        for sequence, value in dump["sequences"].items():
            await connection.execute("SELECT setval($1::text::regclass, $2)", sequence, value)
        # As if it had been taken just now, or old jobs would be cleared away once the fixture has aged.
        for table, column in await connection.fetch(_DATES):
            shift = f"UPDATE {table} SET {column} = {column} + (now() - $1::text::timestamptz)"
            await connection.execute(shift, dump["taken_at"])
    finally:
        await connection.close()
