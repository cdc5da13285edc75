"""What clients see of a cluster that has more than it can take."""

import http.client
import os
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import psutil
import pytest

from millpond.cluster.git import pktline
from tests.harness.git import Work, try_git
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, begin_push, pack_of, push_body, raw_push

TIGHT = {"fetch_concurrency": 2, "push_concurrency": 2, "queue_length": 0}
IDLE_TIMEOUT = 3


@pytest.fixture(scope="module")
def tight(running_cluster):
    with running_cluster(1, TIGHT) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def impatient(tight):
    """A second router. Through the first, a client that does not read keeps its slot for a whole test."""
    return tight.add_router(idle_timeout=f"{IDLE_TIMEOUT}s")


@pytest.fixture(scope="module")
def large(tight, tmp_path_factory):
    """More than the buffers between a node and a client hold."""
    repo, work = tight.create(), Work.init(tmp_path_factory.mktemp("large"))
    work.git("config", "core.compression", "0")
    work.commit(data=os.urandom(40 << 20))
    work.git("push", repo.url, "main")
    return repo


def begin_fetch(repo, agent="a program", router=None):
    want = pktline.packet(b"want %b side-band-64k\n" % repo.refs()["refs/heads/main"].encode())
    connection = http.client.HTTPConnection("127.0.0.1", (router or repo.cluster.router).port, timeout=60)
    connection.connect()
    connection.sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 256 * 1024)
    headers = {"Authorization": f"Bearer {repo.cluster.token}", "User-Agent": agent}
    body = want + pktline.FLUSH + pktline.packet(b"done\n")
    return connection, lambda: connection.request("POST", f"/{repo.path}/git-upload-pack", body, headers)


def is_served(repo):
    return try_git(repo.cluster.scratch, "ls-remote", repo.url).returncode == 0


def test_a_fetch_past_the_limit_is_told_to_try_again_and_other_repositories_are_served(tight, large, work):
    other = tight.create()
    work.commit()
    work.git("push", other.url, "main")
    with ExitStack() as stack:
        fetches = [begin_fetch(large), begin_fetch(large), begin_fetch(large, "git/2.39.5")]
        answers = []
        for connection, send in fetches:
            stack.callback(connection.close)
            send()
            answers.append(connection.getresponse())
        assert [(each.status, each.getheader("Retry-After")) for each in answers] == [
            (200, None),
            (429, "5"),
            (200, "5"),
        ]
        assert answers[2].read()[4:].startswith(f"ERR {large.path} is busy".encode())
        refused = try_git(tight.scratch, "clone", large.url, "refused").stderr.decode()
        assert f"remote: {large.path} is busy" in refused
        assert "429" in refused
        assert other.can_fetch(work.git("rev-parse", "HEAD"))
    wait_for(lambda: is_served(large), "the slot to be free")


def test_a_client_that_stops_reading_is_dropped_and_costs_little_memory(tight, impatient, large):
    before = [psutil.Process(daemon.pid).memory_info().rss for daemon in tight.daemons]
    connection, send = begin_fetch(large, router=impatient)
    with closing(connection):
        began = time.monotonic()
        send()
        answer = connection.getresponse()

        def is_dropped():
            for daemon, earlier in zip(tight.daemons, before, strict=True):
                assert psutil.Process(daemon.pid).memory_info().rss - earlier < 20 << 20
            return is_served(large)

        wait_for(is_dropped, "the router to drop the client")
        assert time.monotonic() - began >= IDLE_TIMEOUT
        with pytest.raises((ConnectionError, http.client.IncompleteRead)):
            answer.read()


def test_a_transfer_may_take_longer_than_the_idle_timeout(impatient, large):
    connection, send = begin_fetch(large, router=impatient)
    with closing(connection):
        send()
        answer, received = connection.getresponse(), []
        # Each look reads a little, for twice the timeout. The kernel asks for more only once much of its
        # buffer is free, so with smaller reads it would take nothing from the router for seconds on end.
        with pytest.raises(AssertionError, match="the end"):
            wait_for(lambda: received.append(answer.read(128 * 1024)), "the end", 2 * IDLE_TIMEOUT)
        assert sum(map(len, received)) < 30 << 20
        assert sum(map(len, received)) + len(answer.read()) > 40 << 20


def test_pushes_past_the_leaders_limit_are_refused_and_change_nothing(new_cluster, work):
    tight = new_cluster(3, TIGHT)
    repos, commit = [tight.create() for _ in range(3)], work.commit()
    body = push_body([(ZERO, commit, "refs/heads/main")], pack_of(work, commit))

    def push(repo):
        with closing(begin_push(repo, len(body))) as connection:
            connection.send(body)
            answer = connection.getresponse()
            return answer.status, answer.getheader("Retry-After"), answer.read()

    with ThreadPoolExecutor(2) as threads, tight.failpoint("push-checked"):
        admitted = [threads.submit(push, repo) for repo in repos[:2]]
        leader = tight.leader_of(repos[0])
        wait_for(lambda: Direct(tight, leader).status().load.pushes == 2, "both pushes")
        assert push(repos[2])[:2] == (503, "5")
        refused = work.try_git("push", repos[2].url, "main").stderr.decode()
        assert f"remote: {leader.name} is busy" in refused
        assert "503" in refused
    assert all(b"ok refs/heads/main" in each.result()[2] for each in admitted)
    assert repos[2].refs() == {}


def test_a_long_list_of_refs_takes_a_slot_too(tight, work):
    repo, commit = tight.create(), work.commit()
    folder = "refs/tags/" + f"{'long' * 60}/" * 8
    raw_push(repo, [(ZERO, commit, f"{folder}{n}") for n in range(20_000)], pack_of(work, commit))
    with closing(http.client.HTTPConnection("127.0.0.1", tight.router.port, timeout=60)) as connection:
        headers = {"Authorization": f"Bearer {tight.token}"}
        connection.request("GET", f"/{repo.path}/info/refs?service=git-upload-pack", headers=headers)
        answer = connection.getresponse()
        assert answer.status == 200
        assert not is_served(repo)


def test_a_frozen_router_does_not_keep_its_slots(new_cluster, work):
    cluster = new_cluster(1, {"idle_timeout": "1s"})
    repo, commit, node = cluster.create(), work.commit(), Direct(cluster, cluster.nodes[0])
    body = push_body([(ZERO, commit, "refs/heads/main")], pack_of(work, commit))
    with closing(begin_push(repo, len(body))) as connection:
        connection.send(body[:-10])
        wait_for(lambda: node.status().load.pushes, "the push to arrive")
        cluster.router.pause()
        wait_for(lambda: not node.status().load.pushes, "the node to give up")
        cluster.router.resume()
        connection.send(body[-10:])
        assert b"ok refs/heads/main" in connection.getresponse().read()
