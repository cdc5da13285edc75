"""A router sends repeated fetches from its own disk, and only while a node vouches for each."""

import http.client
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from millpond.client import Client
from millpond.cluster.git import pktline
from tests.harness import disks
from tests.harness.daemons import with_hook
from tests.harness.git import git
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct
from tests.purges.steps import not_reached
from tests.router import wire

MIB = 1 << 20
CAPACITY = 5 * MIB

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="they look at /proc")


@pytest.fixture(scope="module")
def lasting_cluster(running_cluster):
    """The second router has a small cache, and is quick to send keepalives."""
    with running_cluster(1, {"pack_cache_size": "40MiB"}, {"public_metrics": True}) as cluster:
        cluster.add_router(pack_cache_size=CAPACITY, keepalive_interval="100ms")
        yield cluster


@pytest.fixture
def stored(own, work):
    """`stored(size)` gives a repository with one commit of that many random bytes."""
    work.git("config", "core.compression", "0")

    def store(size=2 * MIB, **fields):
        repo, data = own.create(**fields), os.urandom(size)
        work.git("checkout", "--quiet", "--orphan", f"root-{repo.id}")
        commit = work.commit("data", data)
        work.git("push", repo.url, "HEAD:refs/heads/main")
        return SimpleNamespace(repo=repo, commit=commit, data=data, sample=data[100:164])

    return store


def figure(router, name):
    lines = wire.send(router, "GET", "/metrics").body.decode().splitlines()
    (line,) = (each for each in lines if each.startswith(f"millpond_router_pack_cache_{name} "))
    return float(line.split()[1])


def begin_fetch(connection, stored, capabilities=" side-band-64k", *, path=None, anonymous=False):
    body = pktline.packet(f"want {stored.commit}{capabilities}\n".encode()) + pktline.FLUSH
    headers = {} if anonymous else wire.bearer(stored.repo.cluster.token)
    target = f"/{path or stored.repo.path}/git-upload-pack"
    connection.request("POST", target, body + pktline.packet(b"done\n"), headers)
    return connection.getresponse()


def fetch(router, stored, *args, **options):
    with wire.connect(router) as connection:
        return begin_fetch(connection, stored, *args, **options).read()


def cache(stored, *routers):
    """Returns the response."""
    first = fetch(routers[0], stored)
    for router in routers:
        assert fetch(router, stored) == first
        assert has(router, stored)
    return first


def has(router, stored):
    return bool(disks.files_with(stored.sample, router))


@contextmanager
def restarted_with(router, hook):
    usual = router.environment

    def restart(environment):
        router.stop()
        router.environment = environment
        router.start()
        wait_for(Client(router.url).is_ready, "the router to be ready")

    restart(usual | with_hook(Path(__file__).with_name(hook)))
    try:
        yield router
    finally:
        restart(usual)


def fetches_running(cluster):
    return Direct(cluster, cluster.nodes[0]).status().load.fetches


@pytest.mark.parametrize("capabilities", [" side-band-64k", " side-band", ""])
def test_a_repeated_fetch_is_kept_and_then_sent_without_the_node_sending_it(own, stored, capabilities):
    each, hits, node = stored(), figure(own.router, "hits_total"), psutil.Process(own.nodes[0].pid)
    first = fetch(own.router, each, capabilities)
    assert not has(own.router, each)
    assert fetch(own.router, each, capabilities) == first
    written = node.io_counters().write_chars
    assert fetch(own.router, each, capabilities) == first
    assert node.io_counters().write_chars - written < MIB / 2
    assert figure(own.router, "hits_total") == hits + 1


@pytest.mark.parametrize("keepalives", [False, True])
def test_clones_that_arrive_together_share_one_transfer(own, stored, tmp_path, keepalives):
    each, router = stored(), own.routers[keepalives]
    before = [figure(router, name) for name in ("hits_total", "misses_total")]
    url = wire.url_at(router, each.repo)
    with ThreadPoolExecutor(4) as threads, wire.connect(router) as connection, own.failpoint("view-opened"):
        clones = [threads.submit(git, tmp_path, "clone", "--quiet", url, str(n)) for n in range(4)]
        wait_for(lambda: fetches_running(own) == 4, "all clones to arrive")
        if keepalives:
            # It came last, so once it has had a keepalive, the clones have too.
            assert begin_fetch(connection, each).read(8) == b"0008NAK\n"
    for number, clone in enumerate(clones):
        clone.result()
        assert (tmp_path / str(number) / "data").read_bytes() == each.data
    assert [figure(router, name) for name in ("hits_total", "misses_total")] == [before[0] + 2, before[1] + 1]


def test_a_copy_is_not_sent_to_a_caller_who_has_lost_the_right_to_it(own, stored):
    each, unaware = stored(visibility="public"), own.routers[1]
    assert cache(each, unaware) == fetch(unaware, each, anonymous=True)
    each.repo.update(visibility="private")
    with wire.connect(unaware) as connection:
        assert begin_fetch(connection, each, anonymous=True).status == 401


def test_a_copy_is_not_sent_after_a_push_has_changed_the_answer(own, stored, work):
    each = stored()
    for _ in range(2):
        fetch(own.router, each, " side-band-64k include-tag no-progress")
    work.git("tag", "--message", "A release", "v1")
    work.git("push", each.repo.url, "v1")
    assert b"\0\0\0\2\0\0\0\4" in fetch(own.router, each, " side-band-64k include-tag no-progress")[:64]


def test_only_the_caller_who_uses_a_former_path_is_warned(own, stored):
    each = stored()
    former = each.repo.path
    each.repo.update(path=f"{former}-renamed")
    plain, hits = cache(each, own.router), figure(own.router, "hits_total")
    warning = pktline.sideband(
        pktline.PROGRESS_BAND,
        f"warning: {former} has been renamed to {each.repo.path}; change the remote's URL\n".encode(),
    )
    assert fetch(own.router, each, path=former) == plain[:8] + warning + plain[8:]
    assert fetch(own.router, each) == plain
    assert figure(own.router, "hits_total") == hits + 2


def leak(stored, work, routers):
    each = stored()
    blob = work.git("rev-parse", "HEAD:data")
    work.git("checkout", "--quiet", "--orphan", "clean")
    work.commit("data", b"nothing secret")
    work.git("push", "--force", each.repo.url, "HEAD:refs/heads/main")
    # Protocol 2 serves any stored object, so the response is of the last generation before the purge.
    for router in (routers[0], *routers):
        git(work.path, "init", "--quiet", "--bare", folder := work.path / os.urandom(4).hex())
        git(folder, "fetch", "--quiet", wire.url_at(router, each.repo), each.commit)
    assert all(has(router, each) for router in routers)
    return each, blob


def test_no_router_has_the_bytes_when_a_purge_ends(own, stored, work):
    each, blob = leak(stored, work, own.routers)
    result = each.repo.purge(blob)
    assert disks.files_with(each.sample, *own.daemons) == []
    assert not_reached(result) == {("backups", "backups")}


def test_a_purge_names_a_router_that_does_not_answer_which_drops_its_copy_when_it_runs(own, stored, work):
    frozen = own.routers[1]
    each, blob = leak(stored, work, [frozen])
    frozen.pause()
    try:
        (name,) = (name for kind, name in not_reached(each.repo.purge(blob)) if kind == "router")
    finally:
        frozen.resume()
    assert f":{frozen.port} " in name
    wait_for(lambda: not has(frozen, each), "the copy to go")


def test_the_copies_of_a_deleted_repository_go(own, stored):
    cache(each := stored(), *own.routers)
    each.repo.delete()
    wait_for(lambda: not disks.files_with(each.sample, *own.routers), "the copies to go")


def test_the_least_recently_used_copy_makes_room_and_one_that_cannot_fit_takes_none(own, stored):
    router, (first, second, third), large = own.routers[1], (stored() for _ in range(3)), stored(6 * MIB)
    for each in (first, second, first, third):
        cache(each, router)
        assert figure(router, "bytes") <= CAPACITY
    assert fetch(router, large) == fetch(router, large)
    wait_for(lambda: not has(router, second), "the copy to go")
    assert [has(router, each) for each in (first, third, large)] == [True, True, False]


@pytest.mark.parametrize(("router", "size"), [(1, 2 * CAPACITY), (0, 44 * MIB)], ids=["router", "node"])
def test_an_answer_that_outgrows_a_cache_while_it_is_shared_arrives_whole(own, stored, router, size):
    each, router = stored(size), own.routers[router]
    misses = figure(router, "misses_total")
    with ThreadPoolExecutor(3) as threads, own.failpoint("view-opened"):
        fetches = [threads.submit(fetch, router, each, "") for _ in range(3)]
        wait_for(lambda: fetches_running(own) == 3, "all fetches to arrive")
    (response,) = {each.result() for each in fetches}
    assert len(response) > size
    assert figure(router, "misses_total") > misses
    wait_for(lambda: not has(router, each), "the incomplete copy to go")


def test_an_answer_of_unknown_size_evicts_at_most_a_quarter_of_the_cache(own, stored):
    router, kept, large = own.routers[1], [stored(MIB + 1000) for _ in range(4)], stored(4 * CAPACITY)
    for each in kept:
        cache(each, router)
    misses = figure(router, "misses_total")
    with ThreadPoolExecutor(2) as threads, own.failpoint("view-opened"):
        fetches = [threads.submit(fetch, router, large) for _ in range(2)]
        wait_for(lambda: fetches_running(own) == 2, "both fetches to arrive")
    assert fetches[0].result() == fetches[1].result()
    assert figure(router, "misses_total") == misses + 1
    assert all(has(router, each) for each in kept[1:])
    cache(stored(4 * MIB), router)


def test_a_push_gets_the_space_of_a_copy_whose_stalled_reader_goes_on_from_the_node(own, stored):
    each = stored(38 * MIB)
    with restarted_with(own.router, "small_spool") as router, wire.connect(router) as connection:
        whole = cache(each, router)
        response = begin_fetch(connection, each)
        start = response.read(MIB)
        stored(26 * MIB)
        assert figure(router, "bytes") <= 16 * MIB
        assert start + response.read() == whole
        wait_for(lambda: not figure(router, "bytes"), "the reader's file to go")


def test_a_stalled_client_of_a_copy_loses_its_slot_where_the_kernel_cannot_drop_it(own, stored):
    each, impatient = stored(24 * MIB), own.add_router(idle_timeout="1s")
    with restarted_with(impatient, "no_user_timeout") as router, wire.connect(router) as connection:
        cache(each, router)
        response = begin_fetch(connection, each)
        wait_for(lambda: fetches_running(own) == 0, "the slot to be free")
        with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
            response.read()


def test_a_whole_copy_is_finished_while_its_node_hangs(own, stored):
    each, node = stored(24 * MIB), own.nodes[0]
    whole = cache(each, own.router)
    with wire.connect(own.router) as connection:
        response = begin_fetch(connection, each)
        node.pause()
        try:
            assert response.read() == whole
        finally:
            node.resume()
    wait_for(lambda: fetches_running(own) == 0, "the slot to be free")


def test_a_slow_client_of_a_copy_has_a_slot_and_little_memory_and_gets_it_all_if_its_node_dies(own, stored):
    each, router = stored(24 * MIB), psutil.Process(own.router.pid)
    whole = cache(each, own.router)
    before = router.memory_info().rss
    with wire.connect(own.router) as connection:
        response = begin_fetch(connection, each)
        with wire.connect(own.router) as other:
            begin_fetch(other, each).read(MIB)
            assert len(fetch(own.router, each)) > 24 * MIB
            wait_for(lambda: fetches_running(own) == 2, "the whole fetch to end")
            assert router.memory_info().rss - before < 8 * MIB
        wait_for(lambda: fetches_running(own) == 1, "the slot of the client that left to be free")
        own.nodes[0].kill()
        assert response.read() == whole
    wait_for(lambda: not figure(own.router, "bytes"), "the copies that no node vouches for to go")
    assert not has(own.router, each)
