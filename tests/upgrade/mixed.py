"""A cluster in which each daemon runs the last release or today's code, and clients that keep it busy."""

import itertools
import json
import os
import shlex
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from types import MappingProxyType

from millpond.client.client import Client
from millpond.cluster.raft import journal, snapshot_file
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import StatusRequest, TransferLeadership
from tests.harness.cluster import Cluster
from tests.harness.daemons import Router
from tests.harness.git import Work
from tests.harness.repo import Repo
from tests.harness.terminal import Terminal
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct

_FORKS_KEPT = 2

# In one process, since a command spends most of its time importing.
_SEVERAL_COMMANDS = """
import contextlib, io, json, sys
from millpond.cli.main import main

outputs = []
for words in json.loads(sys.argv[1]):
    sys.argv[1:] = words
    with contextlib.redirect_stdout(io.TextIOWrapper(io.BytesIO(), write_through=True)) as output:
        try:
            main()
        except SystemExit as end:
            assert not end.code, words
    outputs.append(output.buffer.getvalue().decode())
print(json.dumps(outputs))
"""


class MixedCluster(Cluster):
    """Every daemon starts as the last release's, unless `new` names it.

    As behind a load balancer, requests go to the routers in `serving`, and the test's own to the first.
    """

    # The last release refuses a setting that it does not know.
    router_settings_for_tests = MappingProxyType({})

    def __init__(self, *args, release, new=(), routers=1, **options):
        super().__init__(*args, **options)
        self._release, self._new, self._router_count = release, new, routers
        self.serving, self.traffic = [], None

    @property
    def router(self):
        return self.serving[0]

    def start(self, nodes):
        self._router_settings = {"replication_factor": min(nodes, 3), **self._router_settings}
        self.serving = [self._new_router({}) for _ in range(self._router_count)]
        for _ in range(nodes):
            self._new_node({})
        for daemon in self.daemons:
            self.install(daemon, old=daemon.name not in self._new)
            daemon.start(wait=False)
        for daemon in self.daemons:
            daemon.wait_until_up()
        self.wait_until_whole()

    def install(self, daemon, *, old):
        daemon.environment = self._release.environment(self._environment) if old else dict(self._environment)

    def upgrade(self, daemon):
        self._restart(daemon, old=False)

    def downgrade(self, daemon):
        self._restart(daemon, old=True)

    def withdraw(self, router):
        """Send it no more requests, and let those end that it has."""
        self.serving = [each for each in self.serving if each is not router]
        if self.traffic:
            self.traffic.wait_for_more()

    def wait_until_whole(self):
        """What an operator waits for before the next restart."""
        running = {node.name for node in self.nodes if node.running}

        def is_whole(router):
            if not Client(router.url).is_ready():
                return False
            status = self.api("GET", "/status", router=router)
            return {
                each["name"] for each in status["storages"] if each["state"] != "offline"
            } >= running and all(
                each["state"] == "healthy"
                for each in status["storage_sets"]
                if set(each["storages"]) <= running
            )

        wait_for(lambda: all(map(is_whole, self.serving)), "every storage set to be whole", 60)

    def status_of(self, node):
        return Direct(self, node).call(calls.STATUS, StatusRequest(is_probe=True))

    def report(self, node, set_id=1):
        return {each.set.id: each for each in self.status_of(node).sets}[set_id]

    def levels(self, set_id=1):
        """Of the running members. The last release reports none, which reads as 1."""
        reports = (each for node in self.nodes if node.running for each in self.status_of(node).sets)
        return {each.level for each in reports if each.set.id == set_id}

    def lead_with(self, transferee, set_id=1):
        def leads():
            if (leader := self.report(transferee, set_id).leader) == transferee.storage_id:
                return True
            # An offer lapses unless its heir is up to date within a second.
            for node in self.nodes:
                if node.running and node.storage_id == leader:
                    Direct(self, node).call(
                        calls.TRANSFER_LEADERSHIP, TransferLeadership(set_id, transferee.storage_id)
                    )
            return False

        wait_for(leads, f"{transferee.name} to lead")

    def waits_for(self):
        return self.api("GET", "/upgrade", router=self._first_new_router())["waits_for"]

    def terminal(self, *, old):
        terminal = Terminal(self.scratch / "home")
        terminal.env |= {"MILLPOND_URL": self.url, "MILLPOND_TOKEN": self.token}
        if old:
            terminal.env = self._release.environment(terminal.env)
        return terminal

    def commands(self, *lines, old, env=None):
        """What each prints. All must succeed."""
        terminal = self.terminal(old=old)
        terminal.program = (sys.executable, "-c", _SEVERAL_COMMANDS)
        done = terminal.try_run(json.dumps([shlex.split(line) for line in lines]), env=env)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    @contextmanager
    def under_traffic(self):
        """No request may fail in the block, and each that was answered must have left what it said."""
        with Traffic(self) as self.traffic:
            yield self.traffic
            self.traffic.wait_for_more()
        traffic, self.traffic = self.traffic, None
        traffic.assert_nothing_lost()

    def _first_new_router(self):
        return next(each for each in self.serving if each.environment == self._environment)

    def _restart(self, daemon, *, old):
        is_router = isinstance(daemon, Router)
        if is_router:
            self.withdraw(daemon)
        if daemon.running:
            assert daemon.stop() == 0
        self.install(daemon, old=old)
        daemon.start()
        if is_router:
            wait_for(Client(daemon.url).is_ready, f"{daemon.name} to be ready")
            self.serving = [*self.serving, daemon]
        else:
            assert (self.status_of(daemon).version is None) == old
            wait_for(lambda: all(each.leader for each in self.status_of(daemon).sets), "it to have a leader")
        self.wait_until_whole()
        if self.traffic:
            self.traffic.wait_for_more()


def snapshot_index(node, set_id=1):
    if not (file := node.data_dir / f"sets/{set_id}/log/snapshot").exists():
        return 0
    data, size = file.read_bytes(), snapshot_file.HEADER_BYTES
    return snapshot_file.parse(data[:size], data[size:]).index


def journal_span(node, set_id=1):
    """The index before the first entry in its journal, and that of the last."""
    record = journal.replay((node.data_dir / f"sets/{set_id}/log/journal").read_bytes())
    return record.prev_index, record.prev_index + len(record.entries)


class Traffic:
    """One client pushes. Another forks, pushes to its fork, and deletes an earlier one.

    Each takes the serving routers in turn, and repeats nothing.
    """

    def __init__(self, cluster):
        self._cluster, self.upstream = cluster, cluster.create(visibility="public")
        self._work, self._forks_work = (Work.init(cluster.scratch / f"{self.upstream.id}-{n}") for n in "ab")
        self._refs = {self.upstream: {}}
        """Of each repository that should exist, those that a push was told it has set."""
        self._deleted, self._rounds = [], {self._push: 0, self._fork: 0}
        self._stop, self._threads = threading.Event(), ThreadPoolExecutor(len(self._rounds))
        self._push(cluster.router, 0)

    def __enter__(self):
        self._running = [self._threads.submit(self._repeat, step) for step in self._rounds]
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._threads.shutdown()
        for client in self._running:
            client.result()

    def wait_for_more(self):
        """Until each client has ended the round that it is in, and one more through each serving router."""
        goals = {step: done + 1 + len(self._cluster.serving) for step, done in self._rounds.items()}

        def reached():
            for client in self._running:
                assert not client.done() or client.result(), "a client has stopped"
            return all(self._rounds[step] >= goal for step, goal in goals.items())

        wait_for(reached, "more pushes and forks", 60)

    def assert_nothing_lost(self):
        for repo, refs in self._refs.items():
            assert refs.items() <= repo.refs().items()
            repo.fsck()
        listed = {each.id for each in self._cluster.client.list_repositories()}
        assert listed >= {repo.id for repo in self._refs} and listed.isdisjoint(self._deleted)

    def _repeat(self, step):
        for number in itertools.count(1):
            if self._stop.is_set():
                return
            serving = self._cluster.serving
            step(serving[number % len(serving)], number)
            self._rounds[step] = number

    def _push(self, router, number):
        # One in five is too large to ride in an entry.
        commit = self._work.commit(data=os.urandom(200_000 if number % 5 == 4 else 100))
        self._work.git("push", self._url(router, self.upstream), "main")
        self._refs[self.upstream] = {"refs/heads/main": commit}

    def _fork(self, router, number):
        cluster, body = self._cluster, {"path": f"forks/{self.upstream.id}-{number}"}
        fork = Repo(cluster, cluster.api("POST", f"{self.upstream.route}/forks", body, router=router))
        commit = self._forks_work.commit()
        self._forks_work.git("push", self._url(router, fork), "main:refs/heads/topic")
        self._refs[fork] = {"refs/heads/topic": commit}
        for earlier in list(self._refs)[1:-_FORKS_KEPT]:
            cluster.api("DELETE", earlier.route, router=router)
            del self._refs[earlier]
            self._deleted.append(earlier.id)

    def _url(self, router, repo):
        return f"{router.url}/{repo.path}.git".replace("://", f"://admin:{self._cluster.token}@", 1)
