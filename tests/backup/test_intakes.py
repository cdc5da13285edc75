"""The cluster checks what it takes in, whatever the client says of it."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import asyncpg
import msgspec
import pytest
from msgspec.structs import replace

from millpond.cluster.api.models import BeginIntake, InstallRepository, Upload
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.state.export import Objects, RepositoryExport
from millpond.node.storage.disk import identify
from millpond.router.catalog import decommission
from millpond.router.catalog.intents import SetRetired
from millpond.tools.backup.restore import restore_backup
from millpond.tools.backup.take import take_backup
from tests.backup.steps import found, push
from tests.harness.lfs import Lfs
from tests.harness.waiting import wait_for


def test_what_is_not_a_closed_repository_is_refused(source, work):
    client, repo = source.client, source.create()
    push(work, repo)
    tip = push(work, repo)
    capture = client.capture_network(repo.id)
    (captured,) = capture.repositories
    first, second = captured.objects.packs
    intake = client.begin_intake(BeginIntake("acme/new"))
    for file in captured.objects.files:
        client.send_file(intake, file, client.read_captured_file(capture, file))
    client.release_capture(capture)

    def sent(data):
        client.send_file(intake, identify(data), [data])
        return identify(data)

    def install(*packs, refs=f"{tip} refs/heads/main\n", pool=None, **fields):
        export = RepositoryExport(b"refs/heads/main", sent(refs.encode()), Objects(packs), pool)
        file = sent(msgspec.json.encode(export))
        wish = InstallRepository("acme/new", Upload(file.digest, file.size), **fields)
        return client.install_repository(intake, wish)

    with pytest.raises(InvalidRequest, match="needs an object that is neither"):
        install(second)
    with pytest.raises(InvalidRequest, match="needs an object that is neither"):
        install(first, pool=Objects((second,)), pool_origin="elsewhere")
    with pytest.raises(InvalidRequest, match=f"refs/heads/main is refused: object {tip} is missing"):
        install(first)
    with pytest.raises(InvalidRequest, match=f"pack {second.name} is refused"):
        install(first, replace(second, index=first.index))
    with pytest.raises(InvalidRequest, match="not a sha1 pack of the name"):
        install(first, replace(second, name=first.name))
    with pytest.raises(InvalidRequest, match="not a sha256 pack"):
        install(first, second, object_format="sha256")
    with pytest.raises(InvalidRequest, match="cannot also be a folder"):
        install(first, second, refs=f"{tip} refs/heads/a\n{tip} refs/heads/a/b\n")
    with pytest.raises(InvalidRequest, match="format of packed-refs"):
        install(first, second, refs="main\n")
    with pytest.raises(NotFound, match="was not sent"):
        install(first, replace(second, index=identify(b"unsent")))
    with pytest.raises(NotFound, match=f"network {repo.id} does not exist"):
        install(first, second, network=repo.id)
    with pytest.raises(InvalidRequest, match="not the file with the SHA-256"):
        client.send_file(intake, identify(b"this"), [b"that"])

    assert install(first, second).path == "acme/new"
    found(source, "acme/new").fsck()
    with pytest.raises(NotFound, match="the intake has ended"):
        sent(bytes(4_000_000))


def test_an_intake_follows_its_network_to_other_storages(source, work, folder):
    upstream = source.create("acme/app", visibility="public")
    push(work, upstream)
    fork = upstream.fork("you/app")
    tip = push(work, fork, 200_000)
    Lfs(fork).upload(b"a video")
    take_backup(source.client, folder)
    fork.delete()

    with ThreadPoolExecutor() as threads, source.failpoint("install-checked") as failpoint:
        restoring = threads.submit(restore_backup, source.client, folder, repository="you/app")
        holder = source.node(failpoint.wait_reached())
        upstream.move(*(node for node in source.nodes if node is not holder))
        failpoint.open()
        assert restoring.result().restored == ["you/app"]
    restored = found(source, "you/app")
    assert restored.refs() == {"refs/heads/main": tip} and restored.nodes() == upstream.nodes()
    assert Lfs(restored).can_read(b"a video")
    assert len(restored.network()["items"]) == 2
    restored.fsck()


async def test_an_empty_set_is_not_retired_under_an_intake(target):
    connection = await asyncpg.connect(target.database_url)
    try:
        target.create().delete()
        await connection.execute("UPDATE storage_sets SET reserved_until = NULL")
        assert await decommission.unused(connection)
        target.client.begin_intake(BeginIntake("acme/huge"))
        assert not await decommission.unused(connection)
    finally:
        await connection.close()


async def test_a_reservation_and_a_retirement_exclude_each_other(new_cluster):
    cluster = new_cluster(1)
    cluster.create().delete()
    # Or it would retire the set by itself.
    cluster.router.stop()
    connection = await asyncpg.connect(cluster.database_url)
    try:
        (set_id,) = await decommission.unused(connection)
        await decommission.reserve(connection, set_id)
        assert not await decommission.retire(connection, set_id, keep=False, if_reserved=False)
        assert await decommission.retire(connection, set_id, keep=False, if_reserved=True)
        with pytest.raises(SetRetired):
            await decommission.reserve(connection, set_id)
    finally:
        await connection.close()


@pytest.mark.parametrize("way_in", ["create", "intake"])
async def test_a_set_that_retires_just_as_it_is_chosen_is_replaced(new_cluster, way_in):
    cluster = new_cluster(1)
    # The reservation keeps the router from retiring the set by itself.
    cluster.client.begin_intake(BeginIntake("acme/first"))
    call = {
        "create": partial(cluster.client.create_repository, "acme/app"),
        "intake": partial(cluster.client.begin_intake, BeginIntake("acme/app")),
    }[way_in]
    blocked_by = "SELECT FROM pg_stat_activity WHERE $1 = ANY(pg_blocking_pids(pid))"

    connection = await asyncpg.connect(cluster.database_url)
    try:
        (row,) = await connection.fetch("SELECT set_id FROM storage_sets")
        async with connection.transaction():
            assert await decommission.retire(connection, row["set_id"], keep=False, if_reserved=True)
            calling = asyncio.create_task(asyncio.to_thread(call))
            blocked = partial(cluster.sql, blocked_by, connection.get_server_pid())
            await asyncio.to_thread(wait_for, blocked, "the router to want the set")
        await calling
        (live,) = await connection.fetch("SELECT set_id FROM storage_sets WHERE retired_at IS NULL")
        assert live["set_id"] > row["set_id"]
    finally:
        await connection.close()
