"""Everything that tells an operator how a cluster is, and the accidents that these tests give it."""

import json
import subprocess

from prometheus_client.parser import text_string_to_metric_families

from millpond.cli.local.postgres import installations
from tests.harness.waiting import wait_for
from tests.router import wire


class Operator:
    def __init__(self, cluster, terminal):
        self.cluster, self.terminal = cluster, terminal
        terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}

    def run(self, *args):
        return self.terminal.try_run(*args)

    def metric(self, name, **labels):
        reply = wire.send(self.cluster.router, "GET", "/metrics", None, wire.bearer(self.cluster.token))
        found = [
            sample.value
            for family in text_string_to_metric_families(reply.body.decode())
            for sample in family.samples
            if sample.name == f"millpond_{name}" and labels.items() <= sample.labels.items()
        ]
        return sum(found) if found else None

    def doctor(self, daemon=None):
        """The findings that are not `ok`."""
        result = self.run("doctor", "--json", *(["--config", daemon.config] if daemon else []))
        findings = [each for each in json.loads(result.stdout) if each["level"] != "ok"]
        assert result.returncode == any(each["level"] == "problem" for each in findings), result.stderr
        return findings

    def wait_for_problem(self, kind, state, words=""):
        """Until the status has such a problem, and the cluster is in that state."""

        def problem():
            status = self.cluster.api("GET", "/status")
            matches = [each for each in status["problems"] if each["kind"] == kind and words in each["cause"]]
            return status["state"] == state and next(iter(matches), None)

        try:
            return wait_for(problem, f"a {state} cluster with a problem of the kind {kind}")
        except AssertionError as error:
            error.add_note(str(self.cluster.api("GET", "/status")))
            raise

    def is_told_everywhere(self, kind, state, words=""):
        """The status, the doctor and the metrics agree on it. Return the cause and the next step."""

        def agreed():
            problem = self.wait_for_problem(kind, state, words)
            try:
                self._compare(problem, state)
            except AssertionError:
                # Its wording changes as the router hears more from the nodes. Anything else is a finding.
                if self.wait_for_problem(kind, state, words) == problem:
                    raise
                return None
            return problem["cause"], problem["remedy"]

        return wait_for(agreed, f"the problem of the kind {kind} to hold still")

    def _compare(self, problem, state):
        kind, status = problem["kind"], self.run("status")
        assert status.returncode == (6 if state == "unavailable" else 0), status.stderr
        assert f"is {state}," in status.stdout
        assert f"{problem['cause']}; {problem['remedy']}" in status.stdout
        assert (problem["cause"], problem["remedy"]) in [(f["message"], f["fix"]) for f in self.doctor()]
        assert self.metric("health", state=state) == 1
        assert self.metric("warnings" if problem["state"] == "healthy" else "problems", kind=kind) >= 1

    def wait_until_all_is_well(self):
        wait_for(lambda: self.cluster.api("GET", "/status")["problems"] == [], "the problems to clear", 60)
        assert self.metric("health", state="healthy") == 1
        assert self.metric("problems") == self.metric("warnings") == 0


def seeded(cluster, work, **fields):
    repo = cluster.create(**fields)
    push(repo, work)
    repo.settle()
    return repo


def push(repo, work):
    work.commit()
    work.git("push", repo.url, "main")


def dump(database_url):
    """Return a function that restores it over what the database has by then."""
    programs = installations()[max(installations())]
    script = subprocess.check_output(
        [programs / "pg_dump", "--clean", "--if-exists", "--dbname", database_url]
    )
    restore = [programs / "psql", "--no-psqlrc", "--set=ON_ERROR_STOP=1", "--dbname", database_url]
    return lambda: subprocess.run(restore, input=script, stdout=subprocess.DEVNULL, check=True)
