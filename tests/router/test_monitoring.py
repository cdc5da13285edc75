"""Metrics and logs."""

import json
import os
import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.harness.lfs import Lfs
from tests.harness.waiting import wait_for
from tests.harness.wire import ZERO, pack_of, raw_push
from tests.router import wire

ALERTS = Path(__file__).parents[2] / "deploy/prometheus/alerts.yaml"


@pytest.fixture(scope="module")
def watched(running_cluster):
    # A leader that dies is replaced at once all the same, but one that stalls stays.
    node_settings = {"log_format": "json", "election_timeout": "10s"}
    with running_cluster(3, node_settings, {"log_format": "json", "public_metrics": True}) as cluster:
        yield cluster


def samples(cluster):
    text = wire.send(cluster.router, "GET", "/metrics").body.decode()
    return [sample for family in text_string_to_metric_families(text) for sample in family.samples]


def total(cluster, name, **labels):
    found = [
        s.value
        for s in samples(cluster)
        if s.name == f"millpond_{name}" and labels.items() <= s.labels.items()
    ]
    return sum(found) if found else None


def test_one_id_follows_a_request_from_the_router_to_the_node(watched, work):
    repo = watched.create()
    work.commit()
    reply = wire.send(
        watched.router,
        "POST",
        f"/{repo.path}/git-receive-pack",
        wire.push_body(work),
        wire.bearer(watched.token),
    )

    def lines():
        logged = [json.loads(line) for daemon in watched.daemons for line in daemon.log_text().splitlines()]
        found = [line for line in logged if line.get("request_id") == reply.headers["X-Request-Id"]]
        return len(found) >= 2 and found

    router, node = wait_for(lines, "both lines")
    assert (router["route"], router["actor"], router["status"]) == ("git_push", "admin", 200)
    assert (node["daemon"], node["route"]) == (watched.leader_of(repo).name, "/v1/git/small-push")


@pytest.mark.parametrize("version", [0, 2])
def test_a_short_listing_comes_over_the_channel_and_a_long_one_over_http(watched, work, version):
    repo, commit = watched.create(), work.commit()
    work.git("push", repo.url, "main")

    def routes_of_a_listing(branches):
        repo.settle()
        before = {node: len(node.log_text()) for node in watched.nodes}
        listed = work.git("-c", f"protocol.version={version}", "ls-remote", "--heads", repo.url)
        assert len(listed.splitlines()) == branches
        # A node logs a call when it has answered it.
        return lambda: sorted(
            route
            for node, at in before.items()
            for route in re.findall("/v1/git/[a-z-]+", node.log_text()[at:])
        )

    routes = routes_of_a_listing(1)
    assert set(wait_for(routes, "the node's line")) == {"/v1/git/small-listing"}
    raw_push(repo, [(ZERO, commit, f"refs/heads/{n}") for n in range(5000)], pack_of(work))
    over_http = {0: "/v1/git/advertise", 2: "/v1/git/upload-pack"}[version]
    routes = routes_of_a_listing(5001)
    wait_for(lambda: over_http in routes(), "the call over HTTP")
    # The router has learned that it is too long. Only protocol 2's capabilities are still short.
    routes = routes_of_a_listing(5001)
    wait_for(lambda: over_http in routes(), "the call over HTTP")
    assert routes() == ["/v1/git/small-listing"] * (version == 2) + [over_http]


def test_the_metrics_follow_what_happens(watched, work, tmp_path):
    repo = watched.create(visibility="public")
    work.commit(data=os.urandom(100_000))
    work.git("push", repo.url, "main")
    forks = [repo.fork(), repo.fork()]
    # A replica that is behind would pass the first clone on to another node, and another cache.
    repo.settle()
    for name in "ab":
        repo.clone(tmp_path / name)
    watched.finish(watched.begin(f"{repo.route}/verify"))
    assert total(watched, "requests_total", route="fork_repository", status="201") == 2
    assert total(watched, "request_seconds_count", route="fork_repository") == 2
    assert total(watched, "jobs", state="done") == 1
    wait_for(lambda: total(watched, "pack_cache_hits_total") == 1, "the second clone to count")
    for fork in forks:
        saved = repo.network()["bytes_saved"]
        assert saved > 100_000
        wait_for(
            lambda saved=saved: total(watched, "storage_saved_bytes") == 3 * saved, "the savings to show"
        )
        fork.delete()

    assert total(watched, "repositories_under_replicated") == 0
    elections, leader = total(watched, "elections_total"), watched.leader_of(repo)
    follower = next(node for node in watched.nodes if node is not leader)
    with watched.failpoint(f"apply-{repo.id}", follower):
        work.commit()
        work.git("push", repo.url, "main")
        wait_for(lambda: total(watched, "replicas_behind", storage=follower.name) == 1, "the lag to show")
    leader.kill()
    wait_for(lambda: (total(watched, "elections_total") or 0) > elections, "the election to show")
    wait_for(lambda: total(watched, "storage_up", storage=leader.name) == 0, "the node to be missed")
    assert total(watched, "repositories_under_replicated") == total(watched, "repositories") > 0
    leader.start()


def test_lfs_objects_count_once_on_each_storage_however_many_forks_have_them(watched):
    def figures():
        return total(watched, "storage_lfs_bytes"), total(watched, "storage_lfs_objects")

    parent = watched.create()
    Lfs(parent).upload(bytes(1000), bytes(234))
    fork = parent.fork()
    Lfs(fork).upload(bytes(5))
    wait_for(lambda: figures() == (3 * 1239, 3 * 3), "the objects to count")
    fork.delete()
    wait_for(lambda: figures() == (3 * 1234, 3 * 2), "the fork's own object to go")
    parent.delete()
    wait_for(lambda: figures() == (0, 0), "the others to go")


def test_an_error_that_git_gets_inside_an_answer_counts_as_an_error(watched):
    reply = wire.send(watched.router, "POST", "/no/such/git-upload-pack", b"0000", wire.bearer(watched.token))
    assert reply.status == 200
    assert total(watched, "requests_total", route="git_fetch", status="404") == 1


def test_the_alert_rules_name_only_metrics_that_exist(watched):
    watched.create()
    named = set(re.findall(r"millpond_\w+", ALERTS.read_text()))
    assert len(named) > 5
    assert named <= {sample.name for sample in samples(watched)}


def test_by_default_the_metrics_need_a_token_that_reads_everything(cluster):
    tokens = [cluster.client.create_token([pattern], "read").token for pattern in ("acme/*", "*")]
    replies = [wire.send(cluster.router, "GET", "/metrics", None, wire.bearer(token)) for token in tokens]
    assert [reply.status for reply in replies] == [403, 200]
