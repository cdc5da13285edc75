"""Starts a Millpond cluster with its default settings, and measures its CPU time and memory."""

import os
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from urllib.parse import urlsplit

import psutil

from millpond.cli.local.ports import Ports, is_listening
from tests.harness.cluster import WITH_SSH, Cluster
from tests.harness.database import DatabaseServer
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct
from tests.upgrade.mixed import MixedCluster


@contextmanager
def running(folder, nodes=3, tls=False, round_trip=0, ssh=False, release=None):
    """`round_trip` is the seconds that the network adds to every call to a node."""
    folder.mkdir()
    with ExitStack() as stack:
        ports = stack.enter_context(closing(Ports()))
        server = DatabaseServer(folder, ports)
        stack.callback(server.postgres.stop)
        server.postgres.start()
        database = stack.enter_context(server.database())
        cluster = (partial(MixedCluster, release=release) if release else Cluster)(
            folder / "cluster",
            database,
            ports,
            router_settings=WITH_SSH if ssh else None,
            for_tests=False,
            tls=tls,
        )
        stack.callback(cluster.close)
        cluster.start(nodes)
        if round_trip:
            _put_behind_delay(cluster, ports, round_trip, stack)
        yield cluster, ports


def _put_behind_delay(cluster, ports, round_trip, stack):
    proxied = {node: ports.claim() for node in cluster.nodes}
    pairs = [f"{port}:{node.port}" for node, port in proxied.items()]
    proxy = subprocess.Popen([sys.executable, "-m", "benchmarks.delay", str(round_trip / 2), *pairs])
    stack.callback(proxy.wait)
    stack.callback(proxy.kill)
    wait_for(lambda: all(map(is_listening, proxied.values())), "the delaying proxy")
    for node, port in proxied.items():
        node.stop()
        node.configure(advertise_url=node.url.replace(f":{node.port}", f":{port}"))
        node.start()

    def are_registered():
        return {urlsplit(row["url"]).port for row in cluster.sql("SELECT url FROM storages")} == set(
            proxied.values()
        )

    wait_for(are_registered, "the nodes to register behind the proxy")
    cluster.wait_until_ready()


def git_environment(cluster):
    return {"GIT_SSL_CAINFO": str(cluster.router.ca_file)} if cluster.router.ca_file else {}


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
        lambda: (
            not any(
                each.replicas_behind + each.replicas_deferred
                for reports in _reports(cluster).values()
                for each in reports
            )
        ),
        "the replicas to catch up",
        600,
    )


def wait_for_even_leads(cluster):
    def are_even():
        leaders = [reports[0].leader for reports in _reports(cluster).values()]
        return None not in leaders and len(set(leaders)) == min(len(leaders), len(cluster.nodes))

    wait_for(are_even, "each set to have a leader of its own", 120)


def wait_for_rest(cluster):
    """Wait until the machine is idle, so that one measurement does not pay for the last."""
    wait_for_even_leads(cluster)
    wait_for_replicas(cluster)
    os.sync()
    wait_for(lambda: psutil.cpu_percent(0.15) < 20, "the machine to be idle", 600)


def _reports(cluster):
    by_set = {}
    for node in cluster.nodes:
        for each in Direct(cluster, node).status().sets:
            by_set.setdefault(each.set.id, []).append(each)
    return by_set
