"""A node or a router, as a child process that a test can kill, pause and start again."""

import json
import os
import signal
from contextlib import closing
from http.client import HTTPSConnection

import psutil

from millpond.cli.local.child import start_daemon, stop_all
from millpond.cli.local.configs import update_config
from millpond.cli.local.ports import HOST, is_listening
from millpond.client.client import Client
from millpond.cluster.errors import Unavailable
from tests.harness import forking
from tests.harness.waiting import wait_for


def with_hook(folder):
    """The variable that has a daemon's Python run this folder's `sitecustomize.py` before it serves."""
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}


class Daemon:
    role = None

    def __init__(self, directory, name, port, environment, hash_seed_group=0):
        self.name, self.port, self.url = name, port, f"http://{HOST}:{port}"
        self.config, self.log = directory.config(name), directory.log(name)
        self.child, self.paused = None, False
        self.ca_file = None
        self.environment, self.hash_seed_group = dict(environment), hash_seed_group

    def __repr__(self):
        return self.name

    @property
    def pid(self):
        return self.child.pid

    @property
    def running(self):
        return self.child is not None and self.child.running

    def log_text(self):
        """Of all its runs."""
        return self.log.read_text(errors="replace") if self.log.exists() else ""

    def configure(self, **settings):
        """Takes effect at the next start."""
        plain = {key: os.fspath(v) if isinstance(v, os.PathLike) else v for key, v in settings.items()}
        update_config(self.config, initial={}, always=plain)

    def start(self, wait=True):
        """Raises StartupError, with the daemon's own words, if it exits instead of listening."""
        assert not self.running, f"{self.name} is running already"
        if server := forking.server_for(self.role, self.environment, self.hash_seed_group):
            args = [self.role, "--config", self.config]
            self.child = forking.ForkedChild(server, self.name, args, self.log, self.environment)
        else:
            self.child = start_daemon(self.role, self.name, self.config, self.log, self.environment)
        self.paused = False
        if wait:
            self.wait_until_up()

    def wait_until_up(self):
        wait_for(lambda: self.child.require_running() or self._answers(), f"{self.name} to listen", 60)

    def kill(self):
        self.child.process.kill()
        self.child.process.wait()

    def stop(self):
        """Ask it to stop, and return its exit status."""
        stop_all([self.child])
        return self.child.process.returncode

    def pause(self):
        self.child.process.send_signal(signal.SIGSTOP)
        self.paused = True
        wait_for(lambda: psutil.Process(self.pid).status() == psutil.STATUS_STOPPED, f"{self.name} to pause")

    def resume(self):
        self.child.process.send_signal(signal.SIGCONT)
        self.paused = False

    def _answers(self):
        if not is_listening(self.port):
            return False
        # A daemon may hold its port for a while before it serves. Any status will do.
        try:
            Client(self.url, timeout=1, ca_file=self.ca_file).is_ready()
        except Unavailable:
            return False
        return True


class Router(Daemon):
    role = "router"
    cluster_url = ssh_port = None

    @property
    def url_for_nodes(self):
        return self.cluster_url or self.url


class Node(Daemon):
    role = "node"
    caller = None
    """With mutual TLS, the context of a client that it lets in."""

    def _answers(self):
        if not self.caller:
            return super()._answers()
        try:
            with closing(HTTPSConnection(HOST, self.port, timeout=1, context=self.caller)) as connection:
                connection.request("GET", "/healthz")
                return bool(connection.getresponse())
        except OSError:
            return False

    @property
    def data_dir(self):
        return self.config.parent / self.name

    @property
    def storage_id(self):
        return json.loads((self.data_dir / "storage.json").read_bytes())["id"]
