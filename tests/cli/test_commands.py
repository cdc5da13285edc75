"""The admin commands, against a real cluster."""

import os
import pty
import subprocess
import sys
from importlib.metadata import version

import pytest


@pytest.mark.smoke
def test_a_repository_from_creation_to_deletion(admin, cluster):
    made = admin.json("repo", "create", "cli/Story", "--visibility", "public", "--default-branch", "trunk")
    assert made == cluster.api("GET", "/repositories/cli%2FStory")
    assert (made["visibility"], made["default_branch"]) == ("public", "trunk")

    assert f"{cluster.url}/cli/fork.git" in admin.run("repo", "fork", "cli/story", "cli/fork")
    assert "cli/renamed" in admin.run("repo", "rename", "cli/fork", "cli/renamed")
    fork = admin.json("repo", "update", "cli/renamed", "--visibility", "private", "--default-branch", "next")
    assert (fork["visibility"], fork["default_branch"]) == ("private", "next")

    shown = dict(line.split(":", 1) for line in admin.run("repo", "show", fork["id"]).splitlines())
    assert shown["Path"].strip() == "cli/renamed"
    assert shown["Storages"].strip() == "node-1, node-2, node-3"

    assert admin.run("repo", "delete", "cli/story", "--yes").startswith(
        "Deleted cli/Story. It is in the trash"
    )
    paths = {found["path"] for found in admin.json("repo", "list")}
    assert "cli/renamed" in paths and "cli/Story" not in paths


def test_status_storages_and_replicas_have_a_row_for_each_node(admin, cluster):
    repo = cluster.create()
    repo.settle()
    for command, state in [
        ("status", "online"),
        ("storage list", "online"),
        (f"repo replicas {repo.id}", "current"),
    ]:
        rows = [line.split()[:2] for line in admin.run(*command.split()).splitlines()]
        assert all([node.name, state] in rows for node in cluster.nodes)
    assert admin.json("status")["state"] == "healthy"
    assert [storage["name"] for storage in admin.json("storage", "list")] == ["node-1", "node-2", "node-3"]
    assert admin.json("repo", "replicas", repo.path) == repo.replicas()


def test_a_piped_table_keeps_long_names_whole(admin, cluster):
    repo = cluster.create("cli/" + "/".join(["long" * 10] * 4))
    assert repo.path in admin.run("repo", "list", env={"COLUMNS": "40"}).split()


@pytest.mark.parametrize(("answer", "code", "status"), [("y\n", 0, 404), ("\n", 1, 200), ("\x04", 1, 200)])
def test_delete_asks_first(admin, cluster, answer, code, status):
    repo = cluster.create()
    keyboard, tty = pty.openpty()
    os.write(keyboard, answer.encode())
    result = admin.try_run("repo", "delete", repo.path, stdin=tty)
    os.close(keyboard)
    os.close(tty)
    assert f"Delete {repo.path} from {cluster.url}?" in result.stderr
    assert (result.returncode, cluster.request("GET", repo.route)[0]) == (code, status)


def test_each_kind_of_failure_has_one_line_and_its_own_exit_code(admin, cluster, ports):
    repo = cluster.create()
    assert "--yes" in admin.refusal("repo", "delete", repo.path, code=2)
    assert "--visibility" in admin.refusal("repo", "update", repo.path, code=2)
    assert "'secret' is not one of" in admin.refusal(
        "repo", "create", "a/b", "--visibility", "secret", code=2
    )
    assert "a/../b" in admin.refusal("repo", "create", "a/../b", code=2)
    assert "token" in admin.refusal("repo", "list", code=3, env={"MILLPOND_TOKEN": "wrong"})
    assert "no/such" in admin.refusal("repo", "show", "no/such", code=4)
    assert repo.path in admin.refusal("repo", "create", repo.path, code=5)
    nowhere = f"http://127.0.0.1:{ports.claim()}"
    assert f"cannot reach {nowhere}" in admin.refusal("status", code=6, env={"MILLPOND_URL": nowhere})
    assert repo.info()["path"] == repo.path


def test_a_reader_that_leaves_early_causes_no_noise(admin):
    reader, writer = os.pipe()
    os.close(reader)
    result = admin.try_run("storage", "list", stdout=writer)
    os.close(writer)
    assert (result.returncode, result.stderr) == (1, "")


def test_it_needs_no_cluster_for_its_version_and_help(terminal):
    assert terminal.run("--version") == f"millpond {version('millpond')}\n"
    assert "--visibility" in terminal.run("repo", "fork", "--help")
    assert "millpond up" in terminal.refusal("status", code=6)


@pytest.mark.parametrize("role", ["node", "router"])
def test_a_daemon_refuses_a_bad_config_in_one_line(terminal, role):
    (terminal.home / "bad.toml").write_text('lisen = "127.0.0.1:1"\n')
    assert "the nearest is 'listen'" in terminal.refusal(role, "--config", "bad.toml", code=1)
    assert "cannot read" in terminal.refusal(role, "--config", "absent.toml", code=1)


def test_the_command_and_the_client_load_no_heavy_library():
    script = "import sys, millpond.cli.main, millpond.cli.discovery; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert not {"aiohttp", "asyncpg", "psutil", "pygit2", "rich", "structlog"} & set(loaded.stdout.split())


@pytest.mark.parametrize("role", ["node", "router"])
def test_a_daemon_starts_without_libgit2(role):
    script = f"import sys, millpond.cli.main, millpond.{role}.daemon; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "pygit2" not in loaded.stdout.split()


def test_a_network_from_joining_to_leaving(admin, cluster, work):
    upstream, copy = cluster.create(visibility="public"), cluster.create()
    work.commit()
    for repo in (upstream, copy):
        work.git("push", repo.url, "main")
    assert f"{copy.path} is a read-only member" in admin.run("network", "join", copy.path, upstream.path)
    assert admin.json("network", "role", copy.path, "read-write")["network"]["role"] == "read-write"
    assert admin.json("network", "show", copy.path) == upstream.network()
    assert [str(copy.id), copy.path, "read-write", "private", "0", "B"] in map(
        str.split, admin.run("network", "show", copy.path).splitlines()
    )
    assert admin.run("network", "leave", copy.path) == f"{copy.path} is self-contained\n"
    assert "there may be unreachable objects" in admin.run("repo", "optimize", copy.path, "--prune", "--yes")
    assert "is tidy" in admin.run("repo", "optimize", copy.path)
