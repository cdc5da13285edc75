"""Starts a local cluster, watches it, and stops it."""

import sys
import time
from contextlib import ExitStack, closing, suppress
from typing import NoReturn

from millpond.cli.local import orphans
from millpond.cli.local.child import Child, start_daemon, stop_all
from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.manifest import ClusterManifest, NodeEntry, RouterEntry, write_manifest
from millpond.cli.local.plan import ROUTER, ClusterPlan, prepare
from millpond.cli.local.ports import Ports
from millpond.cli.local.readiness import obstacle
from millpond.cli.local.running_clusters import registered
from millpond.cli.local.stopping import Stopped, StopRequest
from millpond.cli.local.welcome import welcome, write_git_config
from millpond.client import Client
from millpond.cluster.errors import StartupError

_READY_SECONDS = 120


def run(
    directory: ClusterDirectory, nodes: int | None, port: int | None, ssh_port: int | None = None
) -> None:
    stop = StopRequest()
    with suppress(Stopped), ExitStack() as stack:
        _claim_directory(directory, stack)
        plan = prepare(directory, stack.enter_context(closing(Ports())), nodes, port, ssh_port)
        if plan.former_ssh_port:
            _report(f"port {plan.former_ssh_port} is in use, so SSH is at {plan.ssh_url} now")
        if nodes and nodes < len(plan.nodes):
            _report(f"starting all {len(plan.nodes)} nodes of {directory.path}, because each may hold data")

        stack.callback(plan.postgres.stop)
        plan.postgres.start(stop.sleep)
        assert plan.postgres.child is not None
        daemons = _start_daemons(directory, plan, stack)
        children = [plan.postgres.child, *daemons.values()]
        client = Client(plan.url, plan.admin_token, timeout=3)
        _wait_until_ready(directory, plan, client, children, stop)

        greeting = welcome(directory, client, len(plan.nodes), plan.ssh_url)
        write_git_config(directory.git_config, plan.url, plan.admin_token)
        stack.enter_context(registered(directory))
        stack.callback(directory.manifest.unlink, missing_ok=True)
        write_manifest(directory.manifest, _manifest(directory, plan, daemons))
        print(greeting, flush=True)
        _watch(children, stop)


def _claim_directory(directory: ClusterDirectory, stack: ExitStack) -> None:
    try:
        str(directory.path).encode()
        directory.create()
        stack.enter_context(directory.locked())
    except UnicodeEncodeError:
        raise StartupError(f"cannot use {str(directory.path)!a}: its name is not UTF-8") from None
    except FileExistsError as error:
        raise StartupError(f"cannot use {error.filename}: it is not a directory") from None
    except OSError as error:
        raise StartupError(f"cannot use {directory.path}: {error.strerror}; give another --dir") from None
    directory.manifest.unlink(missing_ok=True)
    orphans.end_daemons(directory.pids)
    orphans.end_postgres(directory.postgres)


def _start_daemons(directory: ClusterDirectory, plan: ClusterPlan, stack: ExitStack) -> dict[str, Child]:
    daemons: dict[str, Child] = {}
    stack.callback(directory.pids.unlink, missing_ok=True)
    stack.callback(lambda: stop_all(daemons.values()))
    for name in (ROUTER, *plan.nodes):
        role = "router" if name == ROUTER else "node"
        daemons[name] = start_daemon(role, name, directory.config(name), directory.log(name))
    # The router stops first, so that the requests it has accepted can finish on the nodes.
    stack.callback(stop_all, [daemons[ROUTER]])
    orphans.record_daemons(directory.pids, (daemon.pid for daemon in daemons.values()))
    return daemons


def _wait_until_ready(
    directory: ClusterDirectory, plan: ClusterPlan, client: Client, children: list[Child], stop: StopRequest
) -> None:
    deadline = time.monotonic() + _READY_SECONDS
    node_ports = {node.name: node.listen.port for node in plan.nodes.values()}
    while True:
        stop.sleep(0.05)
        not_ready = obstacle(client, node_ports)
        for child in children:
            child.require_running()
        if not_ready is None:
            if client.needs_recovery():
                _report("the nodes hold data that the database does not know; run `millpond recover-catalog`")
            return
        if time.monotonic() > deadline:
            raise StartupError(
                f"not ready after {_READY_SECONDS} s: {not_ready} (logs are in {directory.logs})"
            )


def _manifest(directory: ClusterDirectory, plan: ClusterPlan, daemons: dict[str, Child]) -> ClusterManifest:
    return ClusterManifest(
        url=plan.url,
        admin_token=plan.admin_token,
        database_url=plan.router.database_url,
        router=RouterEntry(daemons[ROUTER].pid, str(directory.config(ROUTER))),
        nodes=[
            NodeEntry(node.name, daemons[name].pid, str(directory.config(name)), str(node.data_dir))
            for name, node in plan.nodes.items()
        ],
        ssh_url=plan.ssh_url,
    )


def _watch(children: list[Child], stop: StopRequest) -> NoReturn:
    while True:
        stop.sleep(0.1)
        for child in [child for child in children if not child.running]:
            children.remove(child)
            _report(f"{child.name} (pid {child.pid}) {child.fate} and stays down; its log is {child.log}")


def _report(message: str) -> None:
    # A reader that has gone away is no reason to take the cluster down.
    with suppress(OSError):
        print(f"millpond: {message}", file=sys.stderr, flush=True)
