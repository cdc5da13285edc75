"""What the SSH port refuses, its limits, and how it fares when daemons come and go."""

import asyncio
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import asyncssh
import psutil
import pytest

from millpond.cli.local.ports import HOST, is_listening
from millpond.client import Client
from millpond.cluster.git import pktline
from millpond.router.ssh.limits import ConnectionLimits, Peer
from tests.harness.cluster import WITH_SSH
from tests.harness.git import Work
from tests.harness.ssh import SshUser, new_key, public_text
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, Direct, pack_of, push_body

_STRICT = {"ssh_max_connections": 8, "ssh_login_timeout": "4s", "idle_timeout": "3s", "max_push_size": "1MiB"}


@pytest.fixture(scope="module")
def lasting_cluster(running_cluster):
    with running_cluster(router_settings=WITH_SSH) as cluster:
        cluster.add_router(**_STRICT)
        yield cluster


@pytest.fixture
def at_strict_router(own):
    user = SshUser.of(own)
    user.port = own.routers[1].ssh_port
    return user


def connect(user):
    return asyncssh.connect(
        HOST, user.port, client_keys=[user.key], known_hosts=None, config=None, agent_path=None
    )


def is_closed(client):
    client.settimeout(30)
    try:
        while client.recv(4096):
            pass
    except ConnectionResetError:
        pass
    return True


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("id", "no shell here"),
        ("git-upload-pack 'a/b'; id", "takes one argument"),
        ("git-upload-pack 'a/b", "not closed"),
        ("git-lfs-transfer a/b download", "no command 'git-lfs-transfer'"),
        ("git-lfs-authenticate a/b delete", "upload or download"),
        ("git-upload-pack '$(id)'", "there is no repository"),
        ("git-upload-pack '../../etc'", "there is no repository"),
    ],
)
def test_only_gits_commands_run(user, command, cause):
    done = user.run(command)
    assert done.returncode == 1 and cause in (done.stdout + done.stderr).decode()


async def test_there_is_no_forwarding_terminal_or_password(cluster, user):
    async with connect(user) as connection:
        with pytest.raises(asyncssh.ChannelOpenError):
            await connection.open_connection(HOST, cluster.router.port)
        with pytest.raises(asyncssh.ChannelListenError):
            await connection.forward_remote_port(HOST, 0, HOST, cluster.router.port)
        with pytest.raises(asyncssh.ChannelOpenError):
            await connection.start_sftp_client()
        with pytest.raises(asyncssh.ChannelOpenError):
            await connection.create_process(term_type="xterm")
        sessions = [
            await connection.create_process(f"git-upload-archive {repo.path}")
            for repo in [cluster.create()] * 10
        ]
        with pytest.raises(asyncssh.ChannelOpenError, match="Too many"):
            await connection.create_process("git-upload-pack a/b")
        assert all(each.exit_status is None for each in sessions)
    assert await asyncssh.get_server_auth_methods(HOST, user.port, config=None) == ["publickey"]


async def test_a_client_with_a_huge_window_that_stops_reading_holds_little_memory(cluster, user, work):
    repo, size = cluster.create(), 48 << 20
    work.git("config", "core.compression", "0")
    tip = work.commit(data=os.urandom(size))
    work.git("push", repo.url, "main")
    router = psutil.Process(cluster.router.pid)
    async with connect(user) as connection:
        fetch = await connection.create_process(f"git-upload-pack {repo.path}", window=2**31, encoding=None)
        await fetch.stdout.readuntil(b"\n0000")
        before = router.memory_info().rss
        fetch.stdin.write(
            pktline.packet(f"want {tip} side-band-64k\n".encode()) + b"0000" + pktline.packet(b"done\n")
        )
        await fetch.stdout.readuntil(b"PACK")
        connection._transport.pause_reading()
        # The node writes the whole response into its cache, however slow the client is.
        wait_for(
            lambda: any(Direct(cluster, n).status().load.cache_bytes > size for n in cluster.nodes),
            "git to end",
        )
        assert user.run().returncode == 0
        assert router.memory_info().rss - before < 16 << 20
        connection._transport.resume_reading()
        assert len(await fetch.stdout.read()) > size - 100


def test_silent_connections_keep_nobody_out_and_are_closed(at_strict_router):
    with ExitStack() as stack:
        silent = [
            stack.enter_context(socket.create_connection((HOST, at_strict_router.port))) for _ in range(30)
        ]
        assert at_strict_router.run().returncode == 0
        assert all(map(is_closed, silent))


async def test_connections_that_have_logged_in_are_bounded_and_closed_when_idle(own, at_strict_router):
    repo = own.create()
    connections, sessions, other = [], [], SshUser.of(own)
    other.port = at_strict_router.port
    for user in (at_strict_router, other):
        for _ in range(4):
            connections.append(await connect(user))
            sessions.append(await connections[-1].create_process(f"git-receive-pack {repo.path}"))
        if user is not other:
            assert b"token has half of all connections" in user.run().stderr
    with socket.create_connection((HOST, at_strict_router.port), 30) as one_more:
        assert b"too many connections" in one_more.recv(200)
    for each in sessions:
        each.close()
    await asyncio.wait_for(asyncio.gather(*(each.wait_closed() for each in connections)), 30)


def test_a_session_that_sends_nothing_is_ended(own, at_strict_router):
    with at_strict_router.start(f"git-upload-pack {own.create().path}") as ssh:
        assert b"ERR the client sent nothing for 3 s" in ssh.stdout.read()
        assert ssh.wait(30) == 1


def test_a_push_over_the_limit_is_refused_in_gits_own_output(own, at_strict_router, work):
    work.commit(data=os.urandom(8 << 20))
    done = work.try_git("push", at_strict_router.url(own.create()), "main", env=at_strict_router.env)
    assert (
        b"larger than the limit of 1 MiB (max_push_size)" in done.stderr
        and b"[remote rejected]" in done.stderr
    )


def test_a_refusal_longer_than_the_window_reaches_a_client_that_is_still_sending(own, at_strict_router, work):
    tip = work.commit(data=os.urandom(8 << 20))
    commands = [(ZERO, tip, f"refs/tags/{number}") for number in range(9000)]
    body = push_body(commands, pack_of(work, tip))

    async def push():
        async with connect(at_strict_router) as connection:
            command = f"git-receive-pack {own.create().path}"
            ssh = await connection.create_process(command, window=32768, encoding=None)
            ssh.stdin.write(body)
            await ssh.stdin.drain()
            return await ssh.stdout.read()

    assert asyncio.run(push()).count(b"(max_push_size)") == len(commands)


def test_the_address_with_most_unfinished_logins_gives_way():
    limits, dropped = ConnectionLimits(4, 100), []
    addresses = ["10.0.0.1", "2001:db8::1", "2001:db8::2", "10.0.0.2", "10.0.0.3"]
    peers = [Peer(each, lambda each=each: dropped.append(each)) for each in addresses]
    assert all(map(limits.admit, peers)) and dropped == ["2001:db8::1"]
    for peer in peers:
        limits.note_login(peer, "token 1")
    assert not limits.admit(Peer("10.0.0.4", None)) and len(limits) == 4


async def test_logins_begin_at_a_bounded_rate_and_addresses_take_turns():
    limits, order, loop = ConnectionLimits(100, 200), [], asyncio.get_running_loop()

    async def log_in(address):
        await limits.turn_to_log_in(Peer(address, None))
        order.append(address)

    began = loop.time()
    await asyncio.gather(*map(log_in, ["10.0.0.1"] * 20 + ["10.0.0.2"]))
    assert loop.time() - began >= 19 / 200 and order.index("10.0.0.2") <= 3


def test_all_routers_present_the_same_host_keys_after_a_restart_too(own, at_strict_router):
    keys = own.client.ssh().host_keys
    own.routers[1].stop()
    own.routers[1].start()
    assert Client(own.routers[1].url, own.token).ssh().host_keys == keys
    assert at_strict_router.run().returncode == 0
    assert b"PRIVATE" not in own.sql("SELECT sealed FROM ssh_host_keys")[0]["sealed"]
    own.sql("DELETE FROM ssh_host_keys")
    wait_for(lambda: own.sql("SELECT FROM ssh_host_keys"), "a router to store its keys again")
    own.routers[1].stop()
    own.routers[1].start()
    assert at_strict_router.run().returncode == 0


def test_killing_each_node_in_turn_fails_no_push(own, tmp_path):
    user, repo, is_over = SshUser.of(own), own.create(), False

    def push_until_over(branch, size):
        work, pushed = Work.init(tmp_path / branch), pushes[branch]
        while not is_over:
            tip = work.commit(data=os.urandom(size))
            work.git("push", user.url(repo), f"main:{branch}", env=user.env)
            pushed.append(tip)

    def wait_for_more_pushes():
        before = {branch: len(pushed) for branch, pushed in pushes.items()}
        wait_for(
            lambda: (
                any(each.done() for each in writers) or all(len(pushes[b]) > n + 1 for b, n in before.items())
            ),
            "more pushes",
            60,
        )

    pushes = {"small": [], "large": []}
    with ThreadPoolExecutor(2) as threads:
        writers = [
            threads.submit(push_until_over, "small", 100),
            threads.submit(push_until_over, "large", 300_000),
        ]
        try:
            leader = own.leader_of(repo)
            for node in sorted(own.nodes, key=lambda each: each is not leader):
                wait_for_more_pushes()
                node.kill()
                wait_for_more_pushes()
                node.start()
                own.wait_until_ready()
        finally:
            is_over = True
    for each in writers:
        each.result()
    assert repo.refs() == {f"refs/heads/{branch}": pushed[-1] for branch, pushed in pushes.items()}


def test_a_router_that_stops_finishes_its_pushes(own, work):
    user, repo, tip = SshUser.of(own), own.create(), work.commit()
    with own.failpoint("push-checked") as failpoint, ThreadPoolExecutor(2) as threads:
        push = threads.submit(work.git, "push", user.url(repo), "main", env=user.env)
        failpoint.wait_reached()
        stopping = threads.submit(own.router.stop)
        wait_for(lambda: not is_listening(user.port), "the port to close")
        failpoint.open()
        push.result()
        stopping.result()
    own.router.start()
    assert repo.refs() == {"refs/heads/main": tip}


def test_host_keys_can_come_from_files(new_cluster, tmp_path):
    key = new_key(tmp_path, "-t", "rsa", "-b", "2048")
    cluster = new_cluster(1, router_settings={**WITH_SSH, "ssh_host_key_files": [str(key)]})
    assert [each.public_key for each in cluster.client.ssh().host_keys] == [
        public_text(key).rpartition(" ")[0]
    ]
    assert SshUser.of(cluster).run().returncode == 0


def test_host_keys_outlast_a_rotation_of_the_secret_and_a_lost_one_stops_only_ssh(new_cluster):
    cluster = new_cluster(1, router_settings=WITH_SSH)
    user, file = SshUser.of(cluster), cluster.directory.cluster_secret
    first = file.read_text().strip()

    def restart_with(secrets):
        cluster.router.stop()
        file.write_text(secrets)
        cluster.router.start()

    restart_with(f"{'n' * 40}\nprevious: {first}\n")
    restart_with("n" * 40)
    assert user.run().returncode == 0
    restart_with(first)
    assert user.run().returncode != 0
    status, answer = cluster.request("GET", "/ssh")
    assert status == 503 and "sealed with another cluster secret" in answer["error"]["message"]
