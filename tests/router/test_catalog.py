"""Orders of events that are hard to force through a whole cluster."""

import json

import pytest

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.messages import Create, Network, Storage, Summary
from millpond.router.catalog import decommission, intents, repositories, storages, watermarks
from millpond.router.catalog.database import Database
from millpond.router.catalog.intents import Intent
from millpond.router.catalog.projection import Projection

CREATE = Intent("request", 1, Create(1, "app", "public", "main", "sha1"))
POOL = Summary(2, 1, None, "public", "", "sha1", 1, None, 0)


def app(generation, visibility="public", network=None):
    return Summary(1, 1, "app", visibility, "main", "sha1", generation, network, 0)


@pytest.fixture
async def db(database_url):
    async with Database.open(database_url) as database, database.transaction() as db:
        await storages.register(db, Storage("node-1", "first", "http://127.0.0.1:1"))
        await storages.add_set(db, ["first"])
        await intents.record(db, CREATE, owner=1)
        yield db


async def test_a_late_answer_never_overwrites_a_newer_one(db):
    await intents.finish(db, CREATE, [app(1)])
    projection = await Projection.lock(db, 1)
    await projection.update([app(3, "private")])
    await projection.update([app(2, "public")])
    assert (await repositories.by_id(db, 1)).visibility == "private"


async def test_a_late_answer_brings_back_neither_a_repository_nor_its_pool(db):
    await intents.finish(db, CREATE, [app(1)])
    projection = await Projection.lock(db, 1)
    await projection.remove(1)
    await projection.update([app(2, network=Network(POOL.id, "read-write")), POOL])
    await intents.finish(db, CREATE, [app(1)])
    assert await db.fetch("SELECT FROM repositories") == []


async def test_an_owner_cannot_undo_an_intent_that_was_taken_over(db):
    (orphan,) = await intents.take_over(db, owner=2, active=[], limit=10)
    assert orphan.intent.operation == CREATE.operation
    assert not await intents.undo(db, CREATE)
    assert await intents.undo(db, orphan.intent)
    assert await db.fetch("SELECT FROM path_claims") == []


async def test_an_announcement_with_nothing_new_writes_no_row(db):
    before = await db.fetchval("SELECT ctid FROM storages")
    await storages.register(db, Storage("node-1", "first", "http://127.0.0.1:1"))
    assert await db.fetchval("SELECT ctid FROM storages") == before


async def test_a_replaced_storage_stays_in_its_set_and_may_return_until_it_is_removed(db):
    assert await storages.register(db, Storage("node-1", "second", "http://127.0.0.1:1")) == "first"
    topology = await storages.topology(db)
    assert list(topology.storages) == ["second"]
    assert [member.id for member in topology.sets[1].members] == ["first"]
    assert await storages.register(db, Storage("node-1", "first", "http://127.0.0.1:1")) == "second"
    assert list((await storages.topology(db)).storages) == ["first"]
    await decommission.remove_storage(db, "second", "node-1")
    with pytest.raises(Conflict, match="cannot return"):
        await storages.register(db, Storage("node-1", "second", "http://127.0.0.1:1"))


async def test_the_query_that_routers_repeat_twice_a_second_is_too_cheap_for_the_jit(db):
    class Explaining:
        async def fetch(self, query, *args):
            (self.plan,) = json.loads(await db.fetchval(f"EXPLAIN (FORMAT JSON) {query}", *args))
            return await db.fetch(query, *args)

    await watermarks.state(connection := Explaining(), ())
    assert connection.plan["Plan"]["Total Cost"] < float(await db.fetchval("SHOW jit_above_cost")) / 10
