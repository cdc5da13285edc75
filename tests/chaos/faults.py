"""Each fault begins on a healthy cluster, and takes its cause away before it returns."""

import time
from contextlib import contextmanager, suppress

from tests.chaos.clients import route_of
from tests.chaos.containers import at_once
from tests.chaos.history import OK
from tests.chaos.watch import TIMEOUT
from tests.chaos.workload import change
from tests.harness.waiting import wait_for

_GIT_TRAFFIC = ("push", "read")


class Faults:
    def __init__(self, cluster, workload, watch, random):
        self._cluster, self._workload, self._watch, self._random = cluster, workload, watch, random
        self.failovers = []
        self.kinds = [
            self.kill_leader,
            self.kill_follower,
            self.kill_router,
            self.kill_everything,
            self.pause_leader,
            self.cut_off_node,
            self.one_way_partition,
            self.bridge_partition,
            self.full_disk,
            self.wiped_disk,
            self.failed_mount,
            self.node_goes_back,
            self.stop_postgres,
            self.database_goes_back,
            self.database_is_lost,
            self.rolling_restart,
        ]

    def kill_leader(self):
        def in_charge():
            leader, _ = self._roles()
            led = self._watch.led_by(leader)
            return set(led) & set(self._workload.lasting) and (leader, led)

        leader, led = wait_for(in_charge, "a leader to kill")
        signalled = time.monotonic()
        leader.signal("SIGKILL")
        self.failovers.append(self._watch.next_push(led, time.monotonic()).end - signalled)
        leader.exit_code()
        leader.start()

    def kill_follower(self):
        self._kill_for_a_while(self._random.choice(self._roles()[1]))

    def kill_router(self):
        self._kill_for_a_while(self._random.choice(self._cluster.routers))

    def kill_everything(self):
        cluster = self._cluster
        at_once(lambda daemon: daemon.kill(), cluster.daemons)
        at_once(lambda daemon: daemon.start(), [cluster.postgres, *cluster.nodes])
        cluster.wait_for_database()
        at_once(lambda router: router.start(), cluster.routers)

    def pause_leader(self):
        leader, _ = self._roles()
        leader.container.pause()
        self._watch.wait_for_progress()
        leader.container.unpause()

    def cut_off_node(self):
        leader, _ = self._roles()
        # Routers that still reach a deposed leader are the ones that could be given a stale read.
        others = [node for node in self._cluster.nodes if node is not leader]
        others += self._random.sample(self._cluster.routers, self._random.randint(0, 2))
        self._partition({leader: others} | {other: [leader] for other in others})

    def one_way_partition(self):
        leader, followers = self._roles()
        self._partition(self._random.choice([{leader: followers}, {each: [leader] for each in followers}]))

    def bridge_partition(self):
        leader, followers = self._roles()
        far_side = self._random.choice(followers)
        self._partition({leader: [far_side], far_side: [leader]})

    def full_disk(self):
        leader, followers = self._roles()
        node, since = self._random.choice([leader, *followers]), time.time()

        def journal_is_hit():
            # Again each time, because a checkpoint frees a little.
            node.fill_disk()
            return any("log stopped" in line and "No space" in line for line in node.log(since).splitlines())

        wait_for(journal_is_hit, f"a journal of {node} to run out of space", TIMEOUT)
        self._watch.wait_for_progress()
        node.free_disk()

    def wiped_disk(self):
        watch = self._watch
        with self._workload.gentle():
            self._wait_for_full_strength()
            leader, followers = self._roles()
            node, earlier = self._random.choice([leader, *followers]), {job["id"] for job in watch.jobs()}
            node.kill()
            node.wipe_disk()
            node.start()

            def repaired():
                repairs = (job for job in watch.jobs() if job["kind"] == "repair")
                return any(job["state"] == "done" and job["id"] not in earlier for job in repairs)

            wait_for(repaired, f"the repair of {node}", TIMEOUT)
            watch.wait_for_rest()

    def failed_mount(self):
        """One start on an empty data directory, perhaps long enough for a repair, and then the intact one."""
        with self._workload.gentle():
            self._wait_for_full_strength()
            leader, followers = self._roles()
            node = self._random.choice([leader, *followers])
            intact = node.storage_id()

            def is_listed():
                query = "SELECT FROM storages WHERE storage_id = $1 AND replaced_at IS NULL"
                return bool(self._cluster.sql(query, intact))

            node.kill()
            node.set_disk_aside()
            node.start()
            wait_for(lambda: not is_listed(), f"the empty directory to take the place of {node}", TIMEOUT)
            self._last_a_while()
            node.kill()
            node.put_disk_back()
            node.start()
            wait_for(is_listed, f"the intact directory of {node} to return", TIMEOUT)
            self._watch.wait_for_rest()

    def node_goes_back(self):
        """Only two nodes have the latest pushes. One returns on a snapshot, while the other is down."""
        with self._workload.gentle():
            self._wait_for_full_strength()
            leader, followers = self._roles()
            back, behind, down = self._random.sample([leader, *followers], 3)
            back.container.pause()
            back.copy_disk_aside()
            back.container.unpause()
            behind.kill()
            self._watch.wait_for_progress()
            at_once(lambda node: node.kill(), [back, down])
            back.put_disk_back()
            since = time.time()
            at_once(lambda node: node.start(), [back, behind])
            wait_for(
                lambda: all("started" in node.log(since) for node in (back, behind)), "two starts", TIMEOUT
            )
            self._last_a_while()
            down.start()
            self._watch.wait_for_rest()

    def database_goes_back(self):
        """The routers run on, and nobody tells them."""
        self._cluster.dump_database()
        self._watch.wait_for_a_new_repository()
        with self._workload.losing_jobs():
            self._cluster.replace_database(from_dump=True)
        noticed = "SELECT FROM catalog_state WHERE went_back_at IS NOT NULL"
        wait_for(lambda: self._cluster.sql(noticed), "a router to notice", TIMEOUT)
        self._watch.wait_for_health()
        self._watch.wait_for_a_new_repository()
        self._operate("/acknowledge-restore")

    def database_is_lost(self):
        cluster = self._cluster
        with self._workload.losing_jobs():
            cluster.replace_database(from_dump=False)
        at_once(lambda router: router.kill(), cluster.routers)
        at_once(lambda router: router.start(), cluster.routers)

        def all_are_online():
            storages = self._watch.get("/storages")["items"]
            return [each["state"] for each in storages] == ["online"] * len(cluster.nodes)

        wait_for(all_are_online, "the nodes to announce themselves", TIMEOUT)
        self._operate("/recover-catalog")
        self._watch.wait_for_health()
        self._watch.wait_for_a_new_repository()

    def stop_postgres(self):
        cluster, workload = self._cluster, self._workload
        with workload.gentle():
            self._watch.wait_for_rest()
            in_use = workload.repositories
            for router in cluster.routers:
                for repository in in_use:
                    assert workload.raw.read(router, repository).outcome == OK
            with self._failing_nothing(lambda each: each.kind in _GIT_TRAFFIC and each.repository in in_use):
                cluster.postgres.signal("SIGINT")
                cluster.postgres.exit_code()
                for router in cluster.routers:
                    self._admin_calls_fail_clearly(router)
                    clone = workload.stock_git(f"clone-{router}").read(router, self._random.choice(in_use))
                    assert clone.outcome == OK, clone
                self._last_a_while()
                self._watch.wait_for_progress()
            cluster.postgres.start()
            cluster.wait_for_database()

    def rolling_restart(self):
        cluster = self._cluster
        with self._workload.gentle():
            self._watch.wait_for_rest()
            with self._failing_nothing(lambda _: True):
                for node in self._random.sample(cluster.nodes, len(cluster.nodes)):
                    self._restart_node(node)
                for router in cluster.routers:
                    self._restart_router(router)

    def _restart_node(self, node):
        since = time.time()
        node.signal("SIGTERM")
        assert node.exit_code() == 0
        identity = node.storage_id()
        reigns = [line for line in node.log().splitlines() if "leader changed" in line]
        last = {line.partition("set_id=")[2].split()[0]: line for line in reigns}
        in_use = {str(s["id"]) for s in self._watch.get("/status")["storage_sets"] if s["repositories"]}
        kept = [line for set_id, line in last.items() if set_id in in_use and f"leader={identity}" in line]
        assert not kept, f"{node} stopped without handing over its lead: {kept}"
        node.start()
        wait_for(lambda: "started" in node.log(since), f"{node} to start", TIMEOUT)
        self._watch.wait_for_health()

    def _restart_router(self, router):
        workload, since = self._workload, time.time()

        def stop():
            # A later request has been answered, so the router has begun on the push.
            assert workload.admin.get(router, "/status")
            router.signal("SIGTERM")
            wait_for(lambda: "waiting for requests in flight" in router.log(since), f"{router} to drain")

        with workload.avoiding(router):
            repository = self._random.choice(workload.lasting)
            refs = workload.raw.read(router, repository).saw
            workload.raw.push(router, repository, *change(self._random, refs), midway=stop)
            assert router.exit_code() == 0
            router.start()
            self._watch.wait_for_health()

    def _admin_calls_fail_clearly(self, router):
        route = route_of(self._workload.lasting[0])
        for call in [
            ("GET", "/status"),
            ("POST", "/repositories", {"path": "chaos/never"}),
            ("POST", f"{route}/forks", {"path": "chaos/never"}),
            ("DELETE", route),
        ]:
            status, answer = self._workload.admin.request(router, *call)
            assert (status, answer["error"]["code"]) == (503, "unavailable"), (call, answer)
            assert "database" in answer["error"]["message"], (call, answer)

    @contextmanager
    def _failing_nothing(self, counts):
        began = time.monotonic()
        yield
        self._workload.finish_requests()
        requests = [each for each in self._workload.history if each.start > began and counts(each)]
        failed = [each for each in requests if each.trouble]
        assert not failed, "\n".join([f"{len(failed)} of {len(requests)} failed:", *map(repr, failed)])

    def _operate(self, route):
        def is_done():
            with suppress(ConnectionError):
                router = self._random.choice(self._cluster.routers)
                status, answer = self._workload.admin.request(router, "POST", route)
                assert status < 300, answer
                return True
            return False

        wait_for(is_done, f"a router to take {route}", TIMEOUT)

    def _wait_for_full_strength(self):
        self._watch.wait_for_rest()
        for repository in self._workload.repositories:
            self._watch.current_replicas(repository)

    def _roles(self):
        return self._watch.roles(self._random.choice(self._workload.lasting))

    def _last_a_while(self):
        time.sleep(self._random.uniform(1, 4))

    def _kill_for_a_while(self, daemon):
        daemon.kill()
        self._last_a_while()
        self._watch.wait_for_progress()
        daemon.start()

    def _partition(self, deaf_to):
        at_once(lambda daemon: daemon.stop_hearing(deaf_to[daemon]), deaf_to)
        self._last_a_while()
        self._watch.wait_for_progress()
        at_once(lambda daemon: daemon.hear_all(), deaf_to)
