"""What the routers say about the cluster, for choosing victims and for knowing when it has recovered."""

import time
from itertools import takewhile

from tests.chaos import effects
from tests.chaos.clients import route_of
from tests.chaos.history import OK
from tests.harness.waiting import wait_for

TIMEOUT = 90


class Watch:
    def __init__(self, cluster, workload):
        self._cluster, self._workload = cluster, workload

    def get(self, route):
        def answer():
            answers = (self._workload.admin.get(router, route) for router in self._cluster.routers)
            return next(filter(None, answers), None)

        return wait_for(answer, f"an answer to {route}", TIMEOUT)

    def roles(self, repository):
        """Its leader, and its followers."""

        def known():
            set_id = self._set_ids().get(repository)
            for each in self.get("/status")["storage_sets"]:
                if each["id"] == set_id and each["leader"]:
                    followers = sorted(set(each["storages"]) - {each["leader"]})
                    return self._cluster.node(each["leader"]), list(map(self._cluster.node, followers))
            return None

        return wait_for(known, f"a leader for {repository}", TIMEOUT)

    def led_by(self, node):
        sets = {each["id"] for each in self.get("/status")["storage_sets"] if each["leader"] == node.name}
        return [path for path, set_id in self._set_ids().items() if set_id in sets]

    def _set_ids(self):
        """By path. The API gives only a repository's storages, which parallel sets have in common."""
        rows = self._cluster.sql("SELECT path, set_id FROM repositories WHERE path IS NOT NULL")
        return {row["path"]: row["set_id"] for row in rows}

    def jobs(self):
        return self.get("/jobs?limit=50")["items"]

    def wait_for_health(self):
        def healthy(router):
            status = self._workload.admin.get(router, "/status")
            online = status and [each for each in status["storages"] if each["state"] == "online"]
            return status and status["state"] == "healthy" and len(online) == len(self._cluster.nodes)

        wait_for(lambda: all(map(healthy, self._cluster.routers)), "both routers to see health", TIMEOUT)

    def wait_for_rest(self):
        """Full strength, and no move open."""
        wait_for(lambda: all(job["finished_at"] for job in self.jobs()), "the jobs to end", TIMEOUT)
        self.wait_for_health()

    def current_replicas(self, repository):
        def current():
            replicas = self.get(f"{route_of(repository)}/replicas")["items"]
            return all(replica["state"] == "current" for replica in replicas) and replicas

        return wait_for(current, f"the replicas of {repository} to be current", TIMEOUT)

    def next_push(self, repositories, after):
        """The first acknowledged push to any of them that began after that moment."""

        def first():
            found = None
            for each in reversed(self._workload.history):
                if each.end < after:
                    break
                wanted = each.kind == "push" and each.repository in repositories
                if wanted and each.outcome == OK and each.start > after:
                    found = each
            return found

        return wait_for(first, f"a push to one of {repositories} to be acknowledged", TIMEOUT)

    def wait_for_progress(self):
        now = time.monotonic()
        for repository in self._workload.lasting:
            self.next_push([repository], now)

    def wait_for_a_new_repository(self):
        """Until a repository has been made, which takes a new id."""
        now = time.monotonic()

        def is_made():
            recent = takewhile(lambda each: each.end > now, reversed(self._workload.history))
            return any(
                each.start > now and each.kind in ("create", "fork") and each.outcome == OK for each in recent
            )

        self._workload.needs_a_repository = True
        wait_for(is_made, "a repository to be made", TIMEOUT)
        self._workload.needs_a_repository = False

    def wait_for_success_of(self, *kinds):
        def each_has_worked():
            return {each.kind for each in list(self._workload.history) if each.outcome == OK}.issuperset(
                kinds
            )

        wait_for(each_has_worked, f"a success of each of {kinds}", 3 * TIMEOUT)

    def wait_for_effects(self):
        for effect in effects.REQUIRED:
            wait_for(lambda effect=effect: effects.count(self._workload)[effect], f"'{effect}'", 3 * TIMEOUT)
