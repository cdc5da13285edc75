"""No secret in logs, errors, process arguments or files that others can read."""

import base64
import os
import socket
import stat
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import pytest

from millpond.client.client import Client
from millpond.cluster.errors import MillpondError
from tests.harness import processes
from tests.harness.waiting import wait_for

SECRET = "0123456789abcdef" * 4


@pytest.mark.slow
def test_a_local_cluster_keeps_its_secrets_from_careless_users(terminal, work):
    folder = terminal.home / "pond"
    folder.mkdir()
    folder.chmod(0o755)
    # One that its user chose, and that no pattern would find.
    (folder / "admin-token").touch(0o600)
    (folder / "admin-token").write_text("correct-horse-battery-staple")
    up = terminal.up(folder, "--nodes", 1, umask=0).ready()
    client = Client(up.url, up.token)
    issued = client.create_token(["*"], "write").token
    basic = base64.b64encode(f"me:{issued}".encode()).decode()
    password = urlsplit(up.manifest["database_url"]).password
    secrets = [up.token, issued, basic, password, (folder / "cluster-secret").read_text().strip()]

    client.create_repository("acme/app")
    work.commit()
    work.git("push", client.git_url("acme/app").replace("://", f"://me:{issued}@"), "main")
    for token in (up.token, issued):
        with pytest.raises(MillpondError):
            client.get_repository(token)
    for credentials in (f"Basic {basic}", f"Bearer {up.token}"):
        with socket.create_connection(("127.0.0.1", urlsplit(up.url).port)) as connection:
            # As curl sends a token from a file with CRLF line ends.
            connection.sendall(
                f"GET / HTTP/1.1\r\nHost: a\r\nAuthorization: {credentials}\r\r\n\r\n".encode()
            )
            assert b" 400 " in connection.makefile("rb").readline()
    wait_for(lambda: (folder / "logs/router.log").read_text().count("Error handling") == 2, "the log")

    doctor = terminal.try_run("doctor")
    assert (doctor.returncode, doctor.stdout.count(".toml\n")) == (0, 2), doctor.stdout
    seen = {"up": up.output, "doctor": doctor.stdout, "usage": terminal.refusal("status", issued, code=2)}
    for process in processes.descendants(up.process.pid):
        with suppress(psutil.NoSuchProcess):
            seen[f"process {process.pid}"] = " ".join(process.cmdline())
    assert len(seen) > 6
    # Path.rglob fails when a node deletes a folder under it.
    for file in (Path(parent, name) for parent, _, names in os.walk(folder) for name in names):
        with suppress(FileNotFoundError):
            if file.suffix == ".log" or file.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
                seen[str(file)] = file.read_text(errors="replace")
    assert [where for where, text in seen.items() if any(secret in text for secret in secrets)] == []
    up.stop()


@pytest.mark.parametrize(
    ("setting", "value", "said"),
    [
        ("CLUSTER_SECRET_FILE", SECRET, "not its contents"),
        ("ROUTERS", f"http://admin:{SECRET}@127.0.0.1:8400", "is not a URL"),
    ],
    ids=["as a path", "in a URL"],
)
def test_a_secret_in_the_wrong_setting_is_not_repeated(terminal, setting, value, said):
    settings = {"NAME": "a", "DATA_DIR": "a", "LISTEN": "127.0.0.1:1", "ROUTERS": "http://127.0.0.1:2"}
    settings |= {"CLUSTER_SECRET_FILE": "secret", setting: value}
    error = terminal.refusal("node", code=1, env={f"MILLPOND_NODE_{k}": v for k, v in settings.items()})
    assert said in error
    assert SECRET not in error


def test_up_refuses_an_override_of_what_it_chooses(terminal):
    env = {"MILLPOND_ROUTER_DATABASE_URL": f"postgresql://me:{SECRET}@127.0.0.1:1/db"}
    error = terminal.refusal("up", "--port", 0, code=1, env=env)
    assert "MILLPOND_ROUTER_DATABASE_URL" in error
    assert SECRET not in error
