"""A cluster of real processes, made of the same pieces as `millpond up`."""

import itertools
import json
import os
import re
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType

import psutil

from millpond.cli.local.child import stop_all
from millpond.cli.local.configs import write_node_config, write_router_config
from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.ports import HOST
from millpond.cli.local.private_files import ensure_secret
from millpond.cli.local.readiness import obstacle
from millpond.client.client import Client
from millpond.client.transport import Transport
from tests.harness import processes
from tests.harness.certificates import Certificates, lone_authority
from tests.harness.daemons import Node, Router, with_hook
from tests.harness.database import sql
from tests.harness.failpoints import Failpoint
from tests.harness.git import GIT
from tests.harness.repo import Repo
from tests.harness.waiting import wait_for

_ADMIN = object()
WITH_SSH = MappingProxyType({"ssh_listen": "a port of its own"})
"""Among the router settings, it gives each router an SSH port."""
# A cluster that many tests share must not repack one test's repositories in the middle of another.
_UNDISTURBED = {"housekeeping_delay": "1d"}
_JITTER = Path(__file__).with_name("jitter")
_TRACEBACK = re.compile(r"^Traceback \(most recent call last\):\n(?:[ \t].*\n)*.*", re.MULTILINE)


class Cluster:
    # Or which repositories share a log would depend on how many earlier tests have left behind.
    router_settings_for_tests = MappingProxyType({"max_parallel_sets": 1})

    def __init__(
        self, folder, database_url, ports, node_settings=None, router_settings=None, for_tests=True, tls=False
    ):
        """Unless it is `for_tests`, it has no failpoints and every default."""
        self.directory = ClusterDirectory(folder)
        self.directory.create()
        self.scratch, self._failpoints = self.directory.path / "scratch", self.directory.path / "failpoints"
        self.scratch.mkdir()
        self._failpoints.mkdir()
        self.database_url = database_url
        self.token = ensure_secret(self.directory.admin_token, "admin token")
        self.secret = ensure_secret(self.directory.cluster_secret, "cluster secret").encode()
        self.nodes, self.routers = [], []
        self.certificates = Certificates(self.directory.path) if tls else None
        self._ports = ports
        self._node_settings, self._router_settings = (
            {"git": GIT, **(_UNDISTURBED if for_tests else {}), **(node_settings or {})},
            {**(self.router_settings_for_tests if for_tests else {}), **(router_settings or {})},
        )
        self._environment = dict(os.environ)
        if for_tests:
            # Loading the system's CAs is a quarter of a daemon's start, and they know no server of a test.
            self._environment["SSL_CERT_FILE"] = str(lone_authority())
            # The last release, whose daemons the upgrade tests run, reads the second name.
            for name in ("MILLPOND_FAILPOINTS", "MILLPOND_GATES"):
                self._environment[name] = str(self._failpoints)
            if os.environ.get("MILLPOND_JITTER"):
                self._environment |= with_hook(_JITTER)
        self._paths = (f"tests/repo-{number}" for number in itertools.count(1))
        self._expected, self._log_checked = [], {}

    def start(self, nodes):
        self._router_settings = {"replication_factor": min(nodes or 3, 3), **self._router_settings}
        self._new_router({})
        for _ in range(nodes):
            self._new_node({})
        for daemon in self.daemons:
            daemon.start(wait=False)
        for daemon in self.daemons:
            daemon.wait_until_up()
        # With too few nodes for one storage set it never gets ready, which is what such a test is about.
        if nodes >= self._router_settings["replication_factor"]:
            self.wait_until_ready()

    def wait_until_ready(self):
        """The first router is ready, and sees every running node online."""
        ports = {node.name: node.port for node in self.nodes if node.running and not node.paused}
        wait_for(lambda: obstacle(self.client, ports) is None, "the cluster to be ready", 60)

    @property
    def router(self):
        return self.routers[0]

    @property
    def daemons(self):
        return [*self.routers, *self.nodes]

    @property
    def url(self):
        return self.router.url

    @property
    def client(self):
        return Client(self.url, self.token, ca_file=self.router.ca_file)

    def node(self, name):
        return {node.name: node for node in self.nodes}[name]

    def add_router(self, wait=True, **settings):
        router = self._new_router(settings)
        router.start(wait)
        if wait:
            wait_for(Client(router.url, ca_file=router.ca_file).is_ready, f"{router.name} to be ready")
        return router

    def add_node(self, wait=True, **settings):
        node = self._new_node(settings)
        node.start(wait)
        if wait:
            wait_for(
                lambda: (node.name, "online") in [(s.name, s.state) for s in self.client.list_storages()],
                f"{node.name} to be online",
            )
        return node

    def request(self, method, route, body=None, token=_ADMIN, router=None, idempotency_key=None):
        """The status and the decoded answer of a route under /api/v1.

        A body of bytes goes as it is, and `token=None` sends none.
        """
        router = router or self.router
        transport = Transport(router.url, self.token if token is _ADMIN else token, 60, router.ca_file)
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        status, answer = transport.exchange(
            method, "/api/v1" + route.removeprefix("/api/v1"), data, idempotency_key
        )
        return status, json.loads(answer) if answer else None

    def api(self, method, route, body=None, **options):
        status, answer = self.request(method, route, body, **options)
        assert 200 <= status < 300, f"{method} {route} answered {status}: {answer}"
        return self.finish(answer, **options)["result"] if status == 202 else answer

    def begin(self, route, body=None, **options):
        """Start a job, and return it."""
        status, job = self.request("POST", route, body, **options)
        assert status == 202, f"POST {route} answered {status}: {job}"
        return job

    def job(self, job, **options):
        return self.api("GET", f"/jobs/{job['id']}", **options)

    def finish(self, job, state="done", timeout=120, **options):
        """Wait for the job's end, which must be in this state unless that is None."""
        ended = wait_for(
            lambda: (j := self.job(job, **options))["finished_at"] and j, f"job {job['id']}", timeout
        )
        assert state in (None, ended["state"]), ended
        return ended

    def sql(self, query, *args):
        return sql(self.database_url, query, *args)

    def unused_path(self):
        return next(self._paths)

    def create(self, path=None, **fields):
        return Repo(self, self.api("POST", "/repositories", {"path": path or self.unused_path(), **fields}))

    def import_from(self, origin, **fields):
        return self.create(import_url=getattr(origin, "url", origin), **fields)

    def set_of(self, repo):
        return self.sql("SELECT set_id FROM repositories WHERE repository_id = $1", repo.id)[0]["set_id"]

    def leader_of(self, repo):
        set_id = self.set_of(repo)

        def leader():
            names = [s.leader for s in self.client.status().storage_sets if s.id == set_id]
            return next((n for n in self.nodes if n.name in names and n.running and not n.paused), None)

        return wait_for(leader, f"a leader for {repo.path}")

    def failpoint(self, point, daemon=None):
        # All routers go by one name in their logs and at failpoints.
        return Failpoint(self._failpoints, point, "router" if isinstance(daemon, Router) else daemon)

    def expect_traceback(self, pattern):
        """For this test, allow the daemons to log tracebacks in which this regular expression is found."""
        self._expected.append(pattern)

    def unchecked_logs(self):
        """What each daemon has logged since the last check."""
        return {d.name: d.log_text()[self._log_checked.get(d.name, 0) :] for d in self.daemons}

    def check(self):
        """Between tests: every daemon is up, and none has a traceback or a child process to its name."""
        problems = [f"{d.name} is not running" for d in self.daemons if not d.running or d.paused]
        problems += [f"leaked: {processes.describe(p)}" for p in processes.survivors(self._strays)]
        self._report(problems)

    def close(self):
        started = [daemon for daemon in self.daemons if daemon.child]
        running, children = [daemon for daemon in started if daemon.running], self._grandchildren()
        for daemon in running:
            daemon.resume()
        stop_all(router.child for router in self.routers if router.child)
        # One at a time. Stopped together, a leader would wait in vain for another member to take the lead.
        for daemon in started:
            stop_all([daemon.child])
        # A daemon that is stopped before it has set its handlers dies of the signal.
        unclean = [daemon for daemon in running if daemon.child.process.returncode not in (0, -15)]
        problems = [f"{daemon.name}, asked to stop, {daemon.child.fate}" for daemon in unclean]

        def leftovers():
            alive = {child for child in children if child.is_running() and processes.is_alive(child.pid)}
            return alive | set(processes.working_in(self.directory.path))

        for process in processes.survivors(leftovers):
            problems.append(f"leaked: {processes.describe(process)}")
            if process in children:
                with suppress(psutil.Error):
                    process.kill()
        self._report(problems)

    def _grandchildren(self):
        return processes.descendants_of(daemon.pid for daemon in self.daemons if daemon.running)

    def _strays(self):
        """A node keeps its idle workers. Those must end with it, and have no child themselves."""
        return [child for child in self._grandchildren() if not processes.is_worker(child)]

    def _report(self, problems):
        for name, text in self.unchecked_logs().items():
            self._log_checked[name] = self._log_checked.get(name, 0) + len(text)
            for traceback in _TRACEBACK.findall(text):
                if not any(re.search(pattern, traceback) for pattern in self._expected):
                    problems.append(f"{name} logged:\n{traceback}")
        self._expected.clear()
        assert not problems, "\n".join(problems)

    def _new_router(self, settings):
        name = f"router-{len(self.routers) + 1}" if self.routers else "router"
        router = Router(self.directory, name, self._ports.claim(), self._environment)
        write_router_config(self.directory, name, router.port, self.database_url, len(self.nodes))
        if self.certificates:
            self.certificates.secure_router(router, self._ports.claim())
        settings = self._router_settings | settings
        if WITH_SSH.items() <= settings.items():
            router.ssh_port = self._ports.claim()
            settings["ssh_listen"] = f"{HOST}:{router.ssh_port}"
        router.configure(**settings)
        self.routers.append(router)
        return router

    def _new_node(self, settings):
        number = len(self.nodes) + 1
        # Replicas must agree though their sets iterate in different orders.
        node = Node(self.directory, f"node-{number}", self._ports.claim(), self._environment, number % 3)
        write_node_config(self.directory, node.name, node.port, self.url)
        if self.certificates:
            self.certificates.secure_node(node)
        node.configure(
            **{"routers": [router.url_for_nodes for router in self.routers]} | self._node_settings | settings
        )
        self.nodes.append(node)
        return node
