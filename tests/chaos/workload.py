"""The clients that keep the cluster busy while faults come and go."""

import http.client
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from random import Random

from millpond.router.placement.parallel import REPOSITORIES_PER_SET
from tests.chaos import commits
from tests.chaos.clients import REFS, Admin, RawGit, Recorder, StockGit, route_of
from tests.chaos.history import OK, UNKNOWN
from tests.chaos.lfs_client import LfsClient
from tests.chaos.purges import Purges
from tests.harness.waiting import wait_for

_RAW_CLIENTS = 4
_MOST_REPOSITORIES = 5
_ABOVE_INLINE = 140 * 1024


class Workload:
    def __init__(self, cluster, seed, folder):
        self._cluster, self._seed, self._folder = cluster, seed, folder
        self._recorder = Recorder()
        self.history = self._recorder.history
        self.raw, self.admin = RawGit(self._recorder, cluster.token), Admin(self._recorder, cluster.token)
        self.routers = list(cluster.routers)
        self.lasting = ["chaos/public", "chaos/private"]
        """Never deleted, so that their histories span every fault."""
        self.private = {"chaos/private"}
        """One family, outside any network: that repository, and all forks that were asked for in it."""
        self.purges = Purges(cluster, self)
        self.lfs = LfsClient(self._recorder, cluster.token, self)
        self._passing, self._doubtful = [], []
        self._names = (f"chaos/repo-{number}" for number in itertools.count(1))
        self._gentle, self._stopping = False, threading.Event()
        self.needs_a_repository = False
        """The owner then makes one next, where chance could take minutes on a busy machine."""
        self._rounds, self._clients = {}, {}
        self._databases = self._settled_databases = 0
        """How many replacements of the database have begun, and how many have ended."""

    @property
    def repositories(self):
        return [*self.lasting, *self._passing]

    @property
    def public(self):
        """Those that are gone too."""
        return {each.repository for each in self.history} - self.private

    @contextmanager
    def running(self):
        with self._on_parallel_sets():
            for repository, visibility in zip(self.lasting, ("public", "private"), strict=True):
                body = {"path": repository, "visibility": visibility}
                made = self.admin.call(self.routers[0], "create", repository, "POST", "/repositories", body)
                assert made.outcome == OK, made
        clients = {f"raw-{n}": (self._push_raw, 0.25) for n in range(_RAW_CLIENTS)}
        clients["git"] = partial(self._push_stock, self.stock_git("git")), 0.5
        clients |= {"owner": (self._administer, 0.7), "mover": (self._move, 2.5)}
        clients |= {"purger": (self._purge, 2), "by-id": (self._fetch_by_id, 0.7)}
        clients |= {"lfs-add": (self.lfs.add, 0.7), "lfs-ask": (self.lfs.ask, 0.2)}
        with ThreadPoolExecutor(len(clients)) as threads:
            self._rounds = dict.fromkeys(clients, 0)
            self._clients = {name: threads.submit(self._repeat, name, *how) for name, how in clients.items()}
            try:
                yield
            finally:
                self._stopping.set()
                # A wait that timed out may have done so because a client had crashed.
                self._raise_crashes()
        self._raise_crashes()

    def stock_git(self, name):
        return StockGit(self._recorder, self._cluster.token, self._folder / name)

    def finish_requests(self):
        """Wait until all that was under way has been recorded."""
        before = dict(self._rounds)

        def moved_on():
            self._raise_crashes()
            return all(self._rounds[name] > count for name, count in before.items())

        wait_for(moved_on, "the clients to finish their requests", 150)

    @contextmanager
    def gentle(self):
        """With no delete, prune, purge or move, since those may rightly fail a request beside them."""
        self._gentle = True
        try:
            self.finish_requests()
            yield
        finally:
            self._gentle = False

    @contextmanager
    def avoiding(self, router):
        self.routers = [other for other in self._cluster.routers if other is not router]
        try:
            self.finish_requests()
            yield
        finally:
            self.routers = list(self._cluster.routers)

    @contextmanager
    def losing_jobs(self):
        self._databases += 1
        yield
        self._settled_databases = self._databases

    @contextmanager
    def _on_parallel_sets(self):
        """Three nodes get three sets, which idle repositories keep alive, while the fourth is drained."""
        router, spare = self.routers[0], self._cluster.nodes[-1].name

        def post(route, body=None):
            status, answer = self.admin.request(router, "POST", route, body)
            assert status < 300, answer
            return answer

        post(f"/storages/{spare}/drain")
        for number in range(3 * REPOSITORIES_PER_SET):
            post("/repositories", {"path": f"idle/repo-{number}"})
        yield
        sets = self.admin.get(router, "/status")["storage_sets"]
        assert [each["storages"] for each in sets] == [sets[0]["storages"]] * 3, sets
        post(f"/storages/{spare}/undrain")

    def _raise_crashes(self):
        for client in self._clients.values():
            if client.done():
                client.result()

    def _repeat(self, name, act, pace):
        random = Random(f"{self._seed} {name}")
        while not self._stopping.wait(random.uniform(0, 2 * pace)):
            act(random)
            self._rounds[name] += 1

    def _push_raw(self, random):
        repository = random.choice(self.lasting + self.repositories)
        read = self.raw.read(random.choice(self.routers), repository)
        if read.outcome == OK:
            self.raw.push(random.choice(self.routers), repository, *change(random, read.saw))

    def _push_stock(self, client, random):
        repository = random.choice(self.repositories)
        for _ in range(2):
            read = client.read(random.choice(self.routers), repository)
            if read.outcome == OK:
                client.push(random.choice(self.routers), repository, *change(random, read.saw))

    def _administer(self, random):
        makers = [each for each in self._choices() if each[0] in ("fork", "create")]
        action, among = random.choice(makers if self.needs_a_repository else self._choices())
        router, repository = random.choice(self.routers), random.choice(among or self.repositories)
        call, route = partial(self.admin.call, router, finish=self._finisher()), route_of(repository)
        self._adopt_late_arrivals(router)
        if action in ("fork", "create") and len(self.repositories) < _MOST_REPOSITORIES:
            name = next(self._names)
            if action == "fork":
                if repository in self.private:
                    self.private.add(name)
                made = call("fork", name, "POST", f"{route}/forks", {"path": name}, parent=repository)
            else:
                made = call("create", name, "POST", "/repositories", {"path": name, "visibility": "public"})
            {OK: self._passing, UNKNOWN: self._doubtful}.get(made.outcome, []).append(name)
        elif self._gentle or action == "optimize":
            call("optimize", repository, "POST", f"{route}/optimize", {})
        elif action == "prune":
            call("prune", repository, "POST", f"{route}/optimize", {"prune": True})
        elif action == "prune_pool":
            body = {"prune": random.random() < 0.5, "prune_pool": True}
            call("prune_pool", repository, "POST", f"{route}/optimize", body)
        elif action == "leave":
            call("leave", repository, "DELETE", f"{route}/network")
        else:
            oldest = self._passing[0]
            route = route_of(oldest) + random.choice(["", "?permanent=true"])
            outcome = call("delete", oldest, "DELETE", route).outcome
            if outcome in (OK, UNKNOWN):
                self._passing.remove(oldest)

    def _choices(self):
        """Each action, with the repositories that it is for."""
        private = [each for each in self.repositories if each in self.private]
        public = [each for each in self.repositories if each not in self.private]
        return [
            *(("fork", among) for among in (private, public, self.repositories)),
            ("create", self.repositories),
            ("leave", public),
            *(
                (action, among)
                for action in ("optimize", "prune")
                for among in (private[1:], self.repositories)
            ),
            ("prune_pool", public),
        ]

    def _purge(self, random):
        if not self._gentle:
            self.purges.act(random, self._finisher())

    def _fetch_by_id(self, random):
        """Ask a private repository for a recent commit of its family."""
        repository = random.choice([each for each in self.repositories if each in self.private])
        recent = [each for each in self.history[-100:] if each.new and each.repository in self.private]
        if pushed := [commit for each in recent if each.outcome == OK for commit in each.new.values()]:
            self.raw.fetch_by_id(random.choice(self.routers), repository, random.choice(pushed))

    def _adopt_late_arrivals(self, router):
        if self._doubtful:
            name = self._doubtful.pop(0)
            (self._passing if self.admin.get(router, route_of(name)) else self._doubtful).append(name)

    def _move(self, random):
        if not self._gentle:
            repository = random.choice(self.repositories)
            body = {"storages": [node.name for node in random.sample(self._cluster.nodes, 3)]}
            router, route = random.choice(self.routers), f"{route_of(repository)}/move"
            self.admin.call(router, "move", repository, "POST", route, body, finish=self._finisher())

    def _finisher(self):
        return partial(self._finish, self._settled_databases)

    def _finish(self, database, job):
        routers = itertools.cycle(self._cluster.routers)
        while not self._stopping.wait(0.2):
            with suppress(OSError, http.client.HTTPException):
                status, now = self.admin.request(next(routers), "GET", f"/jobs/{job['id']}")
                # A database that goes back, or is lost, takes its jobs with it.
                if status == 404 and self._databases > database:
                    return None
                if status == 200 and now["finished_at"]:
                    return now
        return None


def change(random, refs):
    """The old values, new values and objects of a push. Some refs go forward, and some are forced."""
    old, new, objects = {}, {}, []
    for ref in random.sample(REFS, random.choice([1, 1, 2, 3])):
        content = random.randbytes(_ABOVE_INLINE if random.random() < 0.04 else 200)
        old[ref] = refs[ref]
        new[ref], made = commits.new_commit(content, None if random.random() < 0.2 else refs[ref])
        objects += made
    return old, new, objects
