"""The state machine's rules for private pools and partial repositories."""

import pytest
from msgspec.structs import replace

from millpond.cluster.state import entries as e
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import NO_REFS, File, Origin, Tracking
from tests.state.log import HEAD, PRECONDITION_FAILED, Log, pack

ORIGIN = Origin("https://git.example/app", "blob:none", b"sealed")
POOL = 50


def imported(name):
    return replace(pack(name), promisor=File(f"{name}-promises", 1))


def install(repository_id, visibility="private", packs=(), **fields):
    settings = (f"r/{repository_id}", visibility, HEAD, "sha1", 0)
    return e.InstallRepository(repository_id, *settings, NO_REFS, None, Objects(packs), **fields)


def catch_up(record, **fields):
    checked = (record.checksum, record.pruned_at, record.configured_at)
    return e.CatchUp(
        record.id, *checked, record.checksum, None, HEAD, Tracking(HEAD, File("refs", 1)), **fields
    )


@pytest.fixture
def log():
    log = Log()
    log.apply(install(1, pool_id=POOL, pool=Objects((pack("secret"),)), pool_visibility="private"))
    return log


def test_a_private_pool_never_has_a_public_member(log):
    log.create(2)
    assert "imported as private" in log.apply(install(3, "public", pool_id=POOL)).error.message
    assert "imported as private" in log.apply(e.JoinNetwork(2, 1, "read-only", 99)).error.message
    assert log.apply(log.fork(4, 1, packs=(pack("reachable"),))).error is None
    assert log[4].network is None

    contents = e.Contents(log[1].generation, (pack("reachable"),))
    log.apply(e.ConfigureRepository(1, visibility="public", contents=contents))
    assert (log[1].visibility, log[1].network) == (
        "public",
        None,
    ) and POOL not in log.state.repositories.records


def test_a_public_pool_never_grows_by_private_objects(log):
    log.create(2)
    log.apply(log.fork(3, 2))
    growth = {"pool_growth": (pack("more"),), "pool_visibility": "private"}
    assert log.apply(install(4, pool_id=log[3].network.pool_id, **growth)).error.code == "conflict"
    assert log.apply(catch_up(log[3], **growth)).error.code == "conflict"
    assert log.apply(catch_up(log[1], **growth)).error is None
    assert log[1].network.pool_generation == log[POOL].generation == 2


def test_blobs_that_were_fetched_before_a_rewrite_are_not_stored_after_it(log):
    log.apply(install(2, packs=(imported("all"),), origin=ORIGIN))
    load = e.LoadBlobs(2, log[2].pruned_at, (imported("secret"),))
    log.apply(e.ConfigureRepository(2, visibility="public", contents=e.Contents(1, (imported("some"),))))
    assert log.apply(load) == PRECONDITION_FAILED and log[2].packs == (imported("some"),)


def test_a_pack_that_is_both_pushed_and_imported_keeps_its_mark(log):
    log.apply(install(2, origin=ORIGIN))
    log.apply(log.push(2, "same"))
    log.apply(catch_up(log[2], packs=(imported("same"),)))
    log.apply(log.push(2, "same"))
    assert log[2].packs == (imported("same"),)


def test_a_network_is_partial_as_a_whole(log):
    assert log.apply(install(2, pool_id=POOL, origin=ORIGIN)).error.code == "conflict"
    log.apply(install(3, "public", (imported("all"),), origin=ORIGIN))
    log.apply(log.fork(4, 3))
    log.apply(e.ChangeOrigin(3, ORIGIN, "https://git.example/new", None))
    assert log[4].origin == Origin("https://git.example/new", "blob:none", inherited=True)
    log.apply(e.Hydrate(3, e.Contents(log[3].generation, (pack("whole"),))))
    assert (log[3].origin, log[3].network) == (None, None) and log[4].origin
