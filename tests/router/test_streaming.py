"""Large bodies pass through a router at the pace of the slower side."""

import http.client
import os
import signal

import psutil
import pytest

from millpond.cli.local.ports import is_listening
from millpond.cluster.git import pktline
from tests.harness import processes
from tests.harness.git import Work
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct
from tests.router import wire

MIB = 1 << 20
SIZE = 64 * MIB

pytestmark = pytest.mark.skipif(not psutil.LINUX, reason="they look at /proc")


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    work = Work.init(tmp_path_factory.mktemp("large"))
    work.git("config", "core.compression", "0")
    return work.commit(data=os.urandom(SIZE)), memoryview(wire.push_body(work))


@pytest.fixture(scope="module")
def lasting_cluster(running_cluster):
    # A router that stops must go when its last request ends, and not when the grace does.
    # These tests take each file in the spool folder for a push's. test_pack_cache.py has the cached fetches.
    with running_cluster(router_settings={"shutdown_grace": "1h", "pack_cache_size": 0}) as cluster:
        yield cluster


def peak_memory(daemon):
    with open(f"/proc/{daemon.pid}/status") as status:  # noqa: PTH123
        return next(int(line.split()[1]) * 1024 for line in status if line.startswith("VmHWM:"))


def spooled(router):
    """The sizes of the router's spool files."""
    sizes = []
    for entry in os.scandir(f"/proc/{router.pid}/fd"):
        try:
            if "router-spool/" in os.readlink(entry):  # noqa: PTH115
                sizes.append(entry.stat().st_size)
        except FileNotFoundError:
            continue
    return sizes


def git_processes(own):
    return [child for node in own.nodes if node.running for child in processes.descendants(node.pid)]


def send_until_blocked(connection, body):
    sent = 0
    connection.sock.settimeout(0.5)
    try:
        while sent < len(body):
            sent += connection.sock.send(body[sent : sent + MIB])
    except TimeoutError:
        pass
    connection.sock.settimeout(60)
    return sent


def begin_fetch(connection, repo, commit):
    body = (
        pktline.packet(f"want {commit} side-band-64k\n".encode()) + pktline.FLUSH + pktline.packet(b"done\n")
    )
    connection.request("POST", f"/{repo.path}/git-upload-pack", body, wire.bearer(repo.cluster.token))
    return connection.getresponse()


@pytest.fixture(scope="module")
def large_repo(lasting_cluster, large):
    repo = lasting_cluster.create()
    with wire.connect(lasting_cluster.router) as connection:
        wire.begin_push(connection, repo, len(large[1]))
        connection.send(large[1])
        assert b"ok refs/heads/main" in wire.reply(connection).body
    repo.settle()
    return repo


def serving(cluster):
    return [node for node in cluster.nodes if Direct(cluster, node).status().load.fetches]


def test_a_push_waits_for_its_node_and_takes_little_memory(own, large):
    (commit, body), repo = large, own.create()
    before = peak_memory(own.router)
    with wire.connect(own.router) as connection:
        wire.begin_push(connection, repo, len(body))
        connection.send(body[:MIB])
        (indexer,) = wait_for(lambda: git_processes(own), "the node to start indexing")
        indexer.suspend()
        try:
            sent = MIB + send_until_blocked(connection, body[MIB:])
        finally:
            indexer.resume()
        assert sent < SIZE / 2
        connection.send(body[sent:])
        assert b"ok refs/heads/main" in wire.reply(connection).body
    assert repo.refs() == {"refs/heads/main": commit}
    assert peak_memory(own.router) - before < SIZE / 3
    wait_for(lambda: not spooled(own.router), "the spool to be closed")


def test_a_fetch_waits_for_its_client(own, large, large_repo):
    before = peak_memory(own.router)
    with wire.connect(own.router) as connection:
        response = begin_fetch(connection, large_repo, large[0])
        response.read(MIB)
        # A whole other fetch takes longer than the first would need to run ahead of its client.
        with wire.connect(own.router) as other:
            assert len(begin_fetch(other, large_repo, large[0]).read()) > SIZE
        assert serving(own)
        assert len(response.read()) > SIZE - MIB
    assert peak_memory(own.router) - before < SIZE / 3


def test_a_client_that_drops_mid_push_leaves_nothing(own, large):
    body, repo = large[1], own.create()
    with wire.connect(own.router) as connection:
        wire.begin_push(connection, repo, len(body))
        connection.send(body[: 8 * MIB])
        wait_for(lambda: spooled(own.router) and git_processes(own), "the push to be under way")
    wait_for(lambda: not spooled(own.router) and not git_processes(own), "the push to be dropped")
    assert repo.info()["generation"] == 1


def test_a_push_is_replayed_from_the_spool_when_its_leader_dies_mid_upload(own, large):
    (commit, body), repo = large, own.create()
    leader = own.leader_of(repo)
    with wire.connect(own.router) as connection:
        wire.begin_push(connection, repo, len(body))
        connection.send(body[: 8 * MIB])
        wait_for(lambda: sum(spooled(own.router)) > 4 * MIB, "the push to be under way")
        leader.kill()
        connection.send(body[8 * MIB :])
        assert b"ok refs/heads/main" in wire.reply(connection).body
    assert repo.refs() == {"refs/heads/main": commit}


def test_an_answer_that_breaks_off_never_passes_for_whole(own, large, large_repo):
    with wire.connect(own.router) as connection:
        response = begin_fetch(connection, large_repo, large[0])
        response.read(MIB)
        serving(own)[0].kill()
        with pytest.raises((http.client.IncompleteRead, ConnectionResetError)):
            response.read()


def test_a_router_that_is_asked_to_stop_finishes_a_push_first(own, work):
    repo, commit = own.create(), work.commit(data=os.urandom(4 * MIB))
    body = wire.push_body(work)
    with wire.connect(own.router) as connection:
        wire.begin_push(connection, repo, len(body))
        connection.send(body[: 3 * MIB])
        wait_for(lambda: spooled(own.router), "the push to be under way")
        own.router.child.process.send_signal(signal.SIGTERM)
        wait_for(lambda: not is_listening(own.router.port), "the router to stop listening")
        connection.send(body[3 * MIB :])
        assert b"ok refs/heads/main" in wire.reply(connection).body
    assert own.router.child.process.wait(60) == 0
    own.router.start()
    assert repo.refs() == {"refs/heads/main": commit}
