"""`millpond up`, as its users run it."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import tomllib
from contextlib import closing, suppress
from pathlib import Path

import psutil
import pytest

from millpond.cli.local.postgres import Postgres
from millpond.client.client import Client
from tests.harness import processes
from tests.harness.database import sql
from tests.harness.environments import borrowing_environment
from tests.harness.git import git
from tests.harness.terminal import Terminal
from tests.harness.waiting import wait_for

pytestmark = pytest.mark.slow

ORDINARY_UID = 54321


def states(up):
    return {storage.name: storage.state for storage in Client(up.url, up.token).list_storages()}


def settings(file):
    return tomllib.loads(Path(file).read_text())


@pytest.fixture(scope="module")
def empty_database(tmp_path_factory, ports):
    folder = tmp_path_factory.mktemp("empty")
    server = Postgres(folder / "postgres", ports.claim(), folder / "postgres.log")
    try:
        server.start()
    finally:
        server.stop()
    return folder / "postgres"


@pytest.fixture
def skip_initdb(terminal, empty_database):
    """For the tests that are not about a first start, of which initdb is the slowest part."""

    def skip(*directories):
        for directory in directories:
            shutil.copytree(empty_database, terminal.home / directory / "postgres")

    return skip


@pytest.mark.smoke
def test_from_nothing_to_a_fork_and_through_a_crash(terminal):
    terminal.home.chmod(0o700)
    up = terminal.up("it's a pönd/" + "deep" * 40).ready()
    assert states(up) == {"node-1": "online", "node-2": "online", "node-3": "online"}
    assert up.url in up.output and str(up.directory / "admin-token") in up.output
    terminal.paste(up.commands)
    pushed = git(terminal.home, "ls-remote", f"{up.url}/you/hello.git", "main")
    assert pushed

    assert sql(up.manifest["database_url"], "SELECT FROM repositories WHERE path = 'you/hello'")
    for node in up.manifest["nodes"]:
        assert Path(node["data_dir"]).parent == up.directory
        assert psutil.Process(node["pid"]).cmdline()[-1] == node["config"]
    assert [path for path in [up.directory, *up.directory.iterdir()] if path.stat().st_mode & 0o077] == []
    everything = [psutil.Process(up.process.pid), *processes.descendants(up.process.pid)]
    in_sight = up.output + "".join(map(processes.describe, everything))
    in_sight += "".join(log.read_text() for log in (up.directory / "logs").iterdir())
    for secret in ["admin-token", "cluster-secret", "postgres/password"]:
        assert (up.directory / secret).read_text().strip() not in in_sight

    # Stopped first, so that none of them can react to the death of another.
    for number in (signal.SIGSTOP, signal.SIGKILL):
        for process in everything:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(number)
    up.process.wait()
    assert "no local cluster" in terminal.refusal("status", code=6)

    again = terminal.up(up.directory).ready()
    assert (again.url, again.token) == (up.url, up.token)
    assert again.manifest["database_url"] == up.manifest["database_url"]
    assert git(terminal.home, "ls-remote", f"{up.url}/you/hello.git", "main") == pushed
    terminal.paste(again.commands)
    again.stop(signal.SIGINT)


def test_a_dead_node_is_reported_and_can_be_started_by_hand(terminal, skip_initdb):
    skip_initdb("pond")
    up = terminal.up("pond").ready()
    node = up.manifest["nodes"][1]
    os.kill(node["pid"], signal.SIGKILL)
    wait_for(lambda: f"node-2 (pid {node['pid']}) was killed by signal 9" in up.output, "the report")
    wait_for(lambda: states(up)["node-2"] == "offline", "the router to notice")
    assert "is degraded" in terminal.run("status")

    terminal.spawn(
        [*terminal.program, "node", "--config", node["config"]], cwd="/", stderr=subprocess.DEVNULL
    )
    wait_for(lambda: states(up)["node-2"] == "online", "the node to be back")
    up.stop()
    # It is not ours to end, so the next start can only name it.
    assert "node-2 did not start" in terminal.refusal("up", "--dir", "pond", code=1)


def test_a_restart_keeps_nodes_and_settings_and_clears_away_orphans(terminal, skip_initdb):
    skip_initdb("pond")
    up = terminal.up("pond", "--nodes", 1).ready()
    config = up.directory / "node-1.toml"
    address = settings(config)["listen"]
    config.write_bytes((config.read_text() + '# Mine\nzone = "attic"\n').encode("utf-16"))
    # Suspended, they outlive `up`, as they would anyway on a system that tells them nothing of its death.
    orphans = processes.descendants(up.process.pid)
    for orphan in orphans:
        with suppress(psutil.NoSuchProcess):
            orphan.suspend()
    up.process.kill()
    up.process.wait()

    grown = terminal.up("pond", "--nodes", 2).ready()
    assert not any(processes.is_alive(orphan.pid) for orphan in orphans)
    assert settings(config)["listen"] == address and "# Mine" in config.read_text()
    # The router knows where the node is, so it may find it online before it hears of the zone.
    wait_for(
        lambda: [storage["zone"] for storage in terminal.json("storage", "list")] == ["attic", None],
        "the zone to be announced",
    )
    assert settings(up.directory / "router.toml")["replication_factor"] == 1
    terminal.run("repo", "create", "acme/app")
    grown.stop()

    up.directory.rename(terminal.home / "moved")
    with socket.create_server(("127.0.0.1", int(address.rpartition(":")[2]))):
        moved = terminal.up("moved", "--nodes", 1).ready()
        assert "starting all 2 nodes" in moved.output
        assert states(moved) == {"node-1": "online", "node-2": "online"}
        assert terminal.json("repo", "show", "acme/app")["path"] == "acme/app"


def test_clusters_run_side_by_side_and_commands_find_the_right_one(terminal, new_cluster, skip_initdb):
    skip_initdb(".local/share/millpond/local", "other")
    default, other = terminal.up(None, "--nodes", 1), terminal.up("other", "--nodes", 1)
    assert default.ready().url != other.ready().url
    assert default.url in terminal.run("status", cwd="/")
    assert other.url in terminal.run("status", env={"MILLPOND_DIR": "other"})
    assert other.url in terminal.run("status", env={"MILLPOND_URL": f"{other.url}/"})
    assert "already running" in terminal.refusal("up", "--dir", "other", code=1)
    assert (other.directory / "cluster.json").exists()

    cluster = new_cluster(1)
    # Were the local token sent to another URL, this would let it in.
    manifest = default.directory / "cluster.json"
    manifest.write_text(manifest.read_text().replace(default.token, cluster.token))
    assert "token" in terminal.refusal("status", code=3, env={"MILLPOND_URL": cluster.url})

    default.stop()
    assert other.url in terminal.run("status", cwd="/")
    other.process.kill()
    wait_for(lambda: not processes.working_in(other.directory), "its children to follow it")


@pytest.mark.parametrize("sign", ["postgres/*/PG_VERSION", "logs/node-1.log"])
def test_a_stop_during_the_start_leaves_nothing_running(terminal, ports, skip_initdb, sign):
    if not sign.startswith("postgres"):
        skip_initdb("pond")
    # The router never finds this node, so the start cannot end before the stop comes.
    (terminal.home / "pond").mkdir(exist_ok=True)
    (terminal.home / "pond/node-1.toml").write_text(f'advertise_url = "http://127.0.0.1:{ports.claim()}"\n')
    up = terminal.up("pond", "--nodes", 1)
    wait_for(lambda: any(up.directory.glob(sign)), sign)
    up.stop(signal.SIGINT)
    assert up.output == ""
    assert processes.working_in(up.directory) == []


def test_a_start_that_cannot_work_says_why_in_one_line(terminal, skip_initdb):
    skip_initdb("pond")

    def refusal(*args, directory="pond", **options):
        return terminal.refusal("up", "--dir", directory, "--port", 0, *args, code=1, **options)

    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"port {port} is in use; choose another with --port" in refusal("--port", port)

    old_git = terminal.home / "git"
    old_git.write_text("#!/bin/sh\necho git version 2.20.1\n")
    old_git.chmod(0o755)
    assert "git 2.20.1 is too old" in refusal("--nodes", 1, env={"PATH": str(terminal.home)})
    assert "not a directory" in refusal(directory=old_git)

    (terminal.home / "pond/node-1.toml").write_text('zoen = "a"\n')
    assert "node-1.toml: 'zoen' is not a setting" in refusal()
    (terminal.home / "pond/node-1.toml").write_text('cluster_secret_file = "absent"\n')
    assert "node-1 did not start: cannot read the cluster secret" in refusal()


@pytest.fixture
def ordinary_user():
    if os.geteuid() != 0:
        pytest.skip("every other test already runs as an ordinary user")
    # Not under tmp_path, whose parents only root may enter.
    with tempfile.TemporaryDirectory() as folder:
        home = Path(folder)
        os.chown(home, ORDINARY_UID, ORDINARY_UID)
        system_python = shutil.which("python{}.{}".format(*sys.version_info), path=os.defpath)
        pythons = [sys.executable]
        if system_python:
            pythons.append(borrowing_environment(system_python, home / "venv", with_millpond=True))
        for python in pythons:
            with closing(Terminal(home, [python, "-m", "millpond.cli"], ORDINARY_UID)) as terminal:
                try:
                    usable = terminal.try_run("--version").returncode == 0
                except PermissionError:
                    continue
                if usable:
                    yield terminal
                    return
        pytest.skip("an ordinary user can reach neither this interpreter and checkout nor a stand-in")


def test_an_ordinary_user_without_an_account_can_run_it(ordinary_user):
    up = ordinary_user.up(None, "--nodes", 1).ready()
    ordinary_user.paste(up.commands)
    assert {child.uids().real for child in psutil.Process(up.process.pid).children()} == {ORDINARY_UID}
    up.stop()
