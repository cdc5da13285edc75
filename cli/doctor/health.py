"""What `millpond doctor` finds wrong with the cluster: as a router sees it, or else as the nodes do."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress

from millpond.cli.doctor.findings import Check, Findings
from millpond.cli.doctor.peers import Peer
from millpond.cluster.api.models import HealthProblem, Status
from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.rpc.messages import ROUTER, NodeStatus, Nothing, StatusRequest
from millpond.cluster.security.secret import SecretFile
from millpond.cluster.security.tls import Tls, cluster_files
from millpond.node.config import NodeConfig
from millpond.router.config import RouterConfig
from millpond.router.fleet.diagnosis import MemberReport, diagnose, low_disk, offline
from millpond.router.fleet.member_history import History
from millpond.router.monitoring.health_call import HEALTH

_TIMEOUT = 5.0
_CHECKS: dict[str, Check] = {
    "database": "database",
    "database_restored": "database",
    "low_disk": "disk",
    "kept_copy": "disk",
}


def is_database_at_fault(problems: Iterable[HealthProblem]) -> bool:
    return any(each.kind == "database" and each.state == "unavailable" for each in problems)


def check_status(findings: Findings, status: Status) -> None:
    if status.state == "healthy":
        findings.ok("peers", f"the cluster is healthy, on Millpond {status.version}")
    report(findings, status.problems)
    if status.state != "healthy" and not status.problems:
        # An older router gives no causes.
        remedy = "bring nodes back, or add some; `millpond status` shows which storage sets lack them"
        findings.problem("peers", f"the cluster is {status.state}", remedy)
        report(findings, [offline(each.name) for each in status.storages if each.state == "offline"])
        report(findings, [low_disk(each.name) for each in status.storages if each.low_on_disk])


def report(findings: Findings, problems: Iterable[HealthProblem]) -> None:
    for each in problems:
        remedy = each.remedy or "see the routers' logs, and the manual's page on operations"
        add = findings.warning if each.is_warning else findings.problem
        add(_CHECKS.get(each.kind, "peers"), each.cause, remedy)


def report_no_status(findings: Findings, error: MillpondError) -> None:
    """Report why the router gave no status."""
    if str(error).startswith("the database "):
        remedy = "bring it back, and run `millpond doctor --config FILE` on a router to try the connection"
        findings.problem("database", str(error).rpartition("; ")[0] or str(error), remedy)
    else:
        remedy = "check MILLPOND_URL and MILLPOND_TOKEN, or run `millpond doctor --config FILE` on the router"
        findings.failure("peers", error, remedy)


def report_for_node(findings: Findings, problems: Iterable[HealthProblem], name: str) -> None:
    """Two problems are only warnings, since the doctor also runs before a node's start, which ends them."""
    for each in problems:
        if each == offline(name) or each.kind == "too_few_storages":
            findings.warning("peers", each.cause, "start this node, and any other that is missing")
        else:
            report(findings, [each])


async def cluster_problems(
    config: NodeConfig | RouterConfig, secrets: SecretFile, peers: Sequence[Peer]
) -> Sequence[HealthProblem]:
    """Ask a router, or else the nodes. If none responds this is empty, and `peers.check` says why."""
    files = cluster_files(config)
    tls = Tls(files).client if files else None
    if isinstance(config, NodeConfig):
        routers = [peer.url for peer in peers if peer.audience == ROUTER]
    else:
        routers = [_own_url(config)]
        if tls:
            # Its certificate need not name the address that it listens on. The response is signed.
            tls.check_hostname = False
    rpc = RpcClient(secrets.current.encode(), tls)
    try:
        for url in routers:
            with suppress(MillpondError):
                return (await rpc.call(url, ROUTER, HEALTH, Nothing(), _TIMEOUT)).problems
        nodes = [peer for peer in peers if peer.audience != ROUTER]
        return _as_the_nodes_see_it(await asyncio.gather(*(_status(rpc, peer) for peer in nodes)), nodes)
    finally:
        await rpc.close()


def _own_url(config: RouterConfig) -> str:
    address = config.cluster_listen or config.listen
    has_tls = config.cluster_cert_file if config.cluster_listen else config.tls_cert_file
    loopback = "[::1]" if ":" in address.host else "127.0.0.1"
    where = f"{loopback}:{address.port}" if address.is_wildcard else str(address)
    return f"{'https' if has_tls else 'http'}://{where}"


async def _status(rpc: RpcClient, peer: Peer) -> NodeStatus | None:
    with suppress(MillpondError):
        return await rpc.call(peer.url, peer.audience, calls.STATUS, StatusRequest(is_probe=True), _TIMEOUT)
    return None


def _as_the_nodes_see_it(
    responses: Sequence[NodeStatus | None], asked: Sequence[Peer]
) -> list[HealthProblem]:
    """Lag is left out, because one report from each node cannot tell it from a moment's delay."""
    statuses = {each.storage.id: each for each in responses if each}
    histories = {
        (id, each.set.id): History(0, each) for id, status in statuses.items() for each in status.sets
    }
    reports = [history.latest for history in histories.values()]
    known, problems = {peer.audience for peer in asked}, []
    for storage_set in {each.set.id: each.set for each in reports if each.repositories}.values():
        # Skip a peer's other sets, which have members that this daemon never calls.
        if known.issuperset(each.id for each in storage_set.members):
            members = [
                MemberReport(
                    each,
                    online=each.id in statuses,
                    history=histories.get((each.id, storage_set.id)),
                    low_on_disk=each.id in statuses and not statuses[each.id].room,
                )
                for each in storage_set.members
            ]
            problems += diagnose(storage_set.id, members).problems
    return list(dict.fromkeys(problems))
