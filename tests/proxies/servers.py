"""nginx and HAProxy as child processes, on loopback."""

import http.client
import os
import shutil
import socket
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from millpond.cli.local.child import Child, stop_all
from millpond.cli.local.ports import HOST, is_listening
from tests.harness.waiting import wait_for

DEPLOY = Path(__file__).parents[2] / "deploy"
TIMEOUT = "3s"
"""Of the impatient proxies. The routers behind them send keepalives fifteen times as often."""


def require(tool):
    path = shutil.which(tool, path=os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin"]))
    if not path:
        must = os.environ.get("MILLPOND_REQUIRE_TOOLS") == "1"
        (pytest.fail if must else pytest.skip)(f"this needs {tool} (on Debian: apt install {tool})")
    return path


class Proxies(ExitStack):
    """Those that it starts end with its block."""

    def __init__(self, folder, ports):
        super().__init__()
        self._folder, self._ports = folder, ports

    def nginx(self, directives):
        """One server with every default but these. Returns its URL."""
        port = self._ports.claim()
        self.run_nginx(f"server {{ listen {HOST}:{port}; {directives} }}", port)
        return f"http://{HOST}:{port}"

    def run_nginx(self, servers, port):
        program, folder = require("nginx"), self._new_folder(port)
        spools = "".join(
            f"{each}_temp_path {folder}/{each};"
            for each in ("client_body", "fastcgi", "proxy", "scgi", "uwsgi")
        )
        # As one process it keeps its user, and so can read the test's folder.
        (folder / "config").write_text(
            f"daemon off; master_process off; pid {folder}/pid; events {{}}\n"
            f"http {{ access_log off; {spools}\n{servers}\n}}"
        )
        return self._start([program, "-e", "stderr", "-p", folder, "-c", folder / "config"], folder, port)

    def run_haproxy(self, config, port):
        program, folder = require("haproxy"), self._new_folder(port)
        (folder / "config").write_text(config)
        return self._start([program, "-db", "-f", folder / "config"], folder, port)

    def impatient_nginx(self, router, directives=""):
        timeouts = f"proxy_read_timeout {TIMEOUT}; proxy_send_timeout {TIMEOUT}; client_max_body_size 0;"
        return self.nginx(
            f"{timeouts} {directives} location / {{ proxy_pass {router.url}; }}"
            f"location = /silent {{ proxy_pass http://{self._silent_server()}; }}"
        )

    def impatient_haproxy(self, router):
        port = self._ports.claim()
        config = f"""
            global
                maxconn 100
            defaults
                mode http
                timeout connect 30s
                timeout client 60s
                timeout server {TIMEOUT}
            listen routers
                bind {HOST}:{port}
                use_backend silent if {{ path /silent }}
                server router {HOST}:{router.port}
            backend silent
                server silent {self._silent_server()}
        """
        self.run_haproxy(config.rstrip() + "\n", port)
        return f"http://{HOST}:{port}"

    def _silent_server(self):
        port = self._ports.claim()
        self.enter_context(socket.create_server((HOST, port)))
        return f"{HOST}:{port}"

    def _new_folder(self, port):
        (folder := self._folder / str(port)).mkdir()
        return folder

    def _start(self, command, folder, port):
        child = Child(Path(command[0]).name, command, folder / "log")
        self.callback(stop_all, [child])
        wait_for(lambda: child.require_running() or is_listening(port), f"{child.name} to listen")
        return child


def connect(url, **options):
    return closing(http.client.HTTPConnection(url.split("/")[2], timeout=60, **options))


def outlast_timeout(*urls):
    """Return once these impatient proxies have given up on a request that began now and got nothing."""
    with ExitStack() as stack:
        connections = [stack.enter_context(connect(url)) for url in urls]
        for connection in connections:
            connection.request("GET", "/silent")
        assert [connection.getresponse().status for connection in connections] == [504] * len(urls)


def git_url(base, repo):
    return f"{base}/{repo.path}.git".replace("://", f"://admin:{repo.cluster.token}@", 1)
