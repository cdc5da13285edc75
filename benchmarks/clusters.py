"""Starts a Millpond cluster with its default settings, and measures its CPU time and memory."""

import os
from contextlib import ExitStack, closing, contextmanager

import psutil

from millpond.cli.local.ports import Ports
from tests.harness.cluster import Cluster
from tests.harness.database import DatabaseServer
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct


@contextmanager
def running(folder, nodes=3):
    folder.mkdir()
    with ExitStack() as stack:
        ports = stack.enter_context(closing(Ports()))
        server = DatabaseServer(folder, ports)
        stack.callback(server.postgres.stop)
        server.postgres.start()
        cluster = Cluster(folder / "cluster", stack.enter_context(server.database()), ports, for_tests=False)
        stack.callback(cluster.close)
        cluster.start(nodes)
        yield cluster, ports


def cpu_seconds(daemons):
    """Their own, and that of the git processes that they have waited for."""
    return sum(sum(psutil.Process(daemon.pid).cpu_times()[:4]) for daemon in daemons)


def memory(daemon):
    return psutil.Process(daemon.pid).memory_info().rss


def terms(cluster):
    """The sum of the sets' terms, which grows by one with each election."""
    return sum(max(each.term for each in reports) for reports in _reports(cluster).values())


def wait_for_replicas(cluster):
    wait_for(
        lambda: not any(each.replicas_behind for reports in _reports(cluster).values() for each in reports),
        "the replicas to catch up",
        600,
    )


def wait_for_rest(cluster):
    """Wait until the machine is idle, so that one measurement does not pay for the last."""
    wait_for_replicas(cluster)
    os.sync()
    wait_for(lambda: psutil.cpu_percent(0.15) < 20, "the machine to be idle", 600)


def _reports(cluster):
    by_set = {}
    for node in cluster.nodes:
        for each in Direct(cluster, node).status().sets:
            by_set.setdefault(each.set.id, []).append(each)
    return by_set
