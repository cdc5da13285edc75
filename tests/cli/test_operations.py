"""Moves, drains, jobs and disasters from a terminal.

A scripted router stands in where a test needs a job to be at one exact point.
"""

import json
import os
import pty
import signal
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from millpond.client.client import Client
from millpond.client.edit import MergeConflict
from millpond.client.transport import Transport
from millpond.cluster import errors
from tests.harness.waiting import wait_for

NODES = {"node-1", "node-2", "node-3", "node-4"}
REPOSITORY = {"id": 1, "path": "acme/app", "visibility": "public", "default_branch": "main"}
REPOSITORY |= {"object_format": "sha1", "generation": 1, "storages": ["node-1"], "network": None}


@pytest.fixture(scope="module")
def four(running_cluster):
    with running_cluster(4) as cluster:
        yield cluster


@pytest.fixture
def operator(terminal, four):
    yield point(terminal, four)
    four.check()


@pytest.fixture
def scripted(terminal):
    """`script[route]` lists the answers, and the last repeats. None hangs up, and a function is called."""

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            server.asked.append(route := self.path.removeprefix("/api/v1"))
            answers = server.script[route]
            answer = answers.pop(0) if len(answers) > 1 else answers[0]
            if answer := answer() if callable(answer) else answer:
                self.wfile.write(f"HTTP/1.0 {answer[0]} -\r\n\r\n{json.dumps(answer[1])}".encode())

        do_GET = do_POST = do_PUT = answer

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.token = f"http://127.0.0.1:{server.server_port}", "token"
        server.script, server.asked = {}, []
        point(terminal, server)
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield server
        server.shutdown()


def point(terminal, cluster):
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    return terminal


def job(state, kind="move", **fields):
    blank = {
        "id": 7,
        "subject": "acme/app",
        "progress": {},
        "result": None,
        "error": None,
        "finished_at": None,
    }
    return blank | {"kind": kind, "state": state, "created_at": "2026-01-01T00:00:00Z", **fields}


def elsewhere(repo):
    return sorted(NODES - {min(repo.info()["storages"])})


def watch(terminal, *args):
    """What a command prints, and what it draws on a terminal that is its standard error."""
    screen, tty = pty.openpty()
    process = terminal.spawn([*terminal.program, *args], env={"TERM": "xterm", "COLUMNS": "100"}, stderr=tty)
    os.close(tty)
    drawn = b""
    with suppress(OSError):
        while chunk := os.read(screen, 65536):
            drawn += chunk
    os.close(screen)
    printed, _ = process.communicate(timeout=60)
    assert process.returncode == 0, drawn
    return printed, drawn.decode()


def test_a_network_moves_whole_and_a_detached_member_alone(operator, four):
    upstream = four.create(visibility="public")
    fork, target = upstream.fork(), elsewhere(upstream)
    printed, drawn = watch(operator, "repo", "move", upstream.path, *target)
    assert printed == f"{upstream.path} is on {', '.join(target)}\n"
    assert "Job " in drawn
    assert fork.info()["storages"] == target

    alone = operator.json("repo", "move", fork.path, *elsewhere(fork), "--detach")["result"]
    assert alone["network"] is None
    assert alone["storages"] != target == upstream.info()["storages"]


def test_a_job_that_was_not_waited_for_can_be_found_and_followed(operator, four):
    repo = four.create()
    id = operator.json("repo", "move", repo.path, *elsewhere(repo), "--no-wait")["id"]
    assert operator.json("job", "wait", id)["state"] == "done"
    assert [str(id), "move"] in [line.split()[:2] for line in operator.run("job", "list").splitlines()]
    assert ["State:", "done"] in [line.split() for line in operator.run("job", "show", id).splitlines()]
    operator.refusal("job", "cancel", 10**9, code=4)


def test_a_move_to_an_unknown_storage_changes_nothing(operator, four):
    repo = four.create()
    before = repo.info()["storages"]
    result = operator.try_run("repo", "move", repo.path, "node-1", "node-2", "node-9")
    assert result.returncode != 0 and "node-9" in result.stderr
    assert repo.info()["storages"] == before


def test_joining_a_network_elsewhere_moves_there_first(operator, four):
    upstream, joiner = four.create(visibility="public"), four.create(visibility="public")
    upstream.fork()
    four.client.wait_for_job(four.client.move_repository(joiner.id, elsewhere(upstream)))
    joined = operator.json("network", "join", joiner.path, upstream.path)
    assert (joined["storages"], joined["network"]["role"]) == (upstream.info()["storages"], "read-only")


def test_verify_has_a_row_for_each_replica(operator, four):
    repo = four.create()
    repo.settle()
    rows = [line.split()[:2] for line in operator.run("repo", "verify", repo.path).splitlines()[1:]]
    assert sorted(rows) == [[name, "sound"] for name in repo.info()["storages"]]


def test_a_storage_is_drained_and_taken_back(operator, four):
    repo = four.create()
    name = repo.info()["storages"][0]
    assert "--yes" in operator.refusal("storage", "remove", name, code=2)
    operator.refusal("storage", "remove", name, "--yes", code=5)
    assert "Finished the drain" in operator.run("storage", "drain", name)
    assert name not in repo.info()["storages"]
    assert [name, "drained"] in [line.split()[:2] for line in operator.run("status").splitlines()]
    assert operator.json("storage", "undrain", name)["state"] == "online"


def test_a_dry_run_shows_before_and_after_and_moves_nothing(operator, four):
    four.create()
    before = [repo.storages for repo in four.client.list_repositories()]
    shown = operator.run("rebalance", "--dry-run").split()
    assert {"BEFORE", "AFTER", *NODES} <= set(shown)
    assert [repo.storages for repo in four.client.list_repositories()] == before
    assert operator.json("rebalance")["state"] == "done"


def test_a_healthy_cluster_has_no_dataloss_to_accept(operator):
    assert operator.json("dataloss") == []
    assert "majority" in operator.refusal("accept-dataloss", 1, "--from", "node-1", "--yes", code=4)


def test_the_bar_shows_bytes_rate_and_time_left(terminal, scripted):
    progress = {"step": "copying [/x]", "bytes_done": 2**20, "bytes_total": 2**22}
    progress |= {"bytes_per_second": 2**15, "seconds_left": 96}
    scripted.script["/jobs/7"] = [
        (200, job("running", progress=progress)),
        (200, job("done", result=REPOSITORY)),
    ]
    printed, drawn = watch(terminal, "job", "wait", 7)
    assert "copying [/x]" in drawn and "1.0 MiB of 4.0 MiB, 32.0 KiB/s, 0:01:36 left" in drawn
    assert printed == "acme/app is on node-1\n"


def test_ctrl_c_leaves_the_job_running(terminal, scripted):
    scripted.script |= {"/rebalance": [(202, job("queued"))], "/jobs/7": [(200, job("running"))]}
    # A test run in the background hands down a SIGINT that is ignored.
    process = terminal.spawn(
        [*terminal.program, "rebalance"], preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_for(lambda: "/jobs/7" in scripted.asked, "the command to follow its job")
    process.send_signal(signal.SIGINT)
    _, said = process.communicate(timeout=30)
    assert process.returncode == 130
    assert "millpond job wait 7" in said and "millpond job cancel 7" in said
    assert set(scripted.asked) == {"/rebalance", "/jobs/7"}


def test_a_job_that_does_not_succeed_fails_the_command(terminal, scripted):
    failed = job("failed", error={"code": "conflict", "message": "it is moving already"})
    damaged = {"replicas": [{"storage": "node-2", "state": "damaged", "faults": ["a pack is missing"]}]}
    scripted.script["/jobs/7"] = [(200, failed), (200, job("cancelled"))]
    scripted.script["/repositories/1/verify"] = [(202, job("done", "verify", result=damaged))]
    assert "it is moving already" in terminal.refusal("job", "wait", 7, code=5)
    assert "was cancelled" in terminal.refusal("job", "wait", 7, code=1)
    result = terminal.try_run("repo", "verify", 1)
    assert "a pack is missing" in result.stdout
    assert (result.returncode, result.stderr) == (1, "millpond: acme/app is still damaged on node-2\n")


def test_a_job_is_followed_over_a_short_outage_but_not_an_endless_one(scripted):
    scripted.script["/repositories/1/network"] = [(202, job("queued", "join"))]
    scripted.script["/jobs/7"] = [None, (502, ""), (200, job("done", "join", result=REPOSITORY)), None]
    assert Client(scripted.url).join_network(1, 2).path == "acme/app"
    with pytest.raises(errors.OutcomeUnknown, match="Job 7 may still be running"):
        Client(scripted.url, timeout=0.2).wait_for_job(7)


@pytest.fixture
def unhurried_health_checks(monkeypatch):
    """A client's short timeout then holds for everything but these, which a busy machine would miss."""
    is_alive = Transport._is_alive
    monkeypatch.setattr(Transport, "_is_alive", lambda self: is_alive(Transport(self.url, None, 60)))


def test_slow_work_outlasts_the_timeout_while_the_router_lives(scripted, unhurried_health_checks):
    def slowly():
        wait_for(lambda: scripted.asked.count("/healthz") >= 3, "three health checks")
        return 200, {"actions": [], "bytes_before": 2, "bytes_after": 1}

    scripted.script |= {"/repositories/1/optimize": [slowly], "/healthz": [(200, "")]}
    assert Client(scripted.url, timeout=0.3).optimize_repository(1).bytes_after == 1


def test_a_slow_merge_does_too_and_still_names_its_conflicts(scripted, unhurried_health_checks):
    def slowly():
        wait_for(lambda: "/healthz" in scripted.asked, "a health check")
        error = {"code": "merge_conflict", "message": "no"}
        return 409, {"error": error, "conflicts": [{"path": "a"}], "truncated": False}

    scripted.script |= {"/repositories/1/merges": [slowly], "/healthz": [(200, "")]}
    with pytest.raises(MergeConflict) as conflict:
        Client(scripted.url, timeout=0.2).editor(1).merge("main", "topic")
    assert conflict.value.paths == [b"a"]


def test_slow_work_is_given_up_when_the_router_hangs(scripted):
    over = threading.Event()
    scripted.script |= {"/recover-catalog": [lambda: over.wait(30) and None], "/healthz": [None]}
    with pytest.raises(errors.OutcomeUnknown, match="health check"):
        Client(scripted.url, timeout=0.05).recover_catalog()
    over.set()


def test_accepting_dataloss_says_what_goes_and_needs_confirmation(terminal, scripted):
    def stranded(path, *generations):
        copies = [{"storage": f"node-{n}", "generation": each} for n, each in enumerate(generations, 1)]
        return {"id": 1, "path": path, "copies": copies}

    loss = {"storage_set": 3, "survivors": ["node-1", "node-2"], "lost": ["node-3", "node-4", "node-5"]}
    loss["repositories"] = [stranded("a/old", 4, 6), stranded("a/gone", None, 2), stranded("a/whole", 5, 5)]
    revived = {"storages": ["node-1"], "repositories": 2, "lost": ["a/gone"]}
    scripted.script["/dataloss"] = [(200, {"items": [loss]})]
    scripted.script["/dataloss/3/accept"] = [(202, job("done", "accept-dataloss", result=revived))]
    assert ["1", "a/gone", "-", "2"] in [line.split() for line in terminal.run("dataloss").splitlines()]
    assert "not a survivor" in terminal.refusal("accept-dataloss", 3, "--from", "node-3", "--yes", code=2)

    unasked = terminal.try_run("accept-dataloss", 3, "--from", "node-1")
    assert "a/old will go back to generation 4 (node-2 has generation 6)" in unasked.stderr
    assert "a/gone will be deleted" in unasked.stderr and "a/whole" not in unasked.stderr
    assert (unasked.returncode, set(scripted.asked)) == (2, {"/dataloss"})

    accepted = terminal.try_run("accept-dataloss", 3, "--from", "node-1", "--yes")
    assert accepted.stdout == "Revived 2 repositories on node-1. Lost and deleted: a/gone\n"


def test_a_storage_that_is_low_on_disk_is_marked(terminal, scripted):
    storage = {"name": "node-1", "state": "draining", "repositories": 1, "zone": None}
    storage |= {"bytes_used": 1, "bytes_free": 2, "low_on_disk": True}
    scripted.script["/storages"] = [(200, {"items": [storage]})]
    assert terminal.run("storage", "list").endswith("2 B (low on disk)\n")


def test_a_recovered_catalog_is_summed_up_with_its_warnings(terminal, scripted):
    recovered = {"storage_sets": 1, "repositories": 5, "networks": 2, "warnings": ["node-3 is down"]}
    scripted.script["/recover-catalog"] = [(200, recovered)]
    result = terminal.try_run("recover-catalog")
    assert result.stdout == "Recovered 5 repositories, 2 networks and 1 storage set\n"
    assert (result.returncode, result.stderr) == (0, "millpond: warning: node-3 is down\n")
