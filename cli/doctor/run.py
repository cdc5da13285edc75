"""Decides what `millpond doctor` looks at, and in which order."""

import asyncio
import os
from pathlib import Path

from millpond.cli.discovery import find_cluster
from millpond.cli.doctor import certificates, database, health, machine, peers
from millpond.cli.doctor.findings import Finding, Findings
from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.plan import ROUTER
from millpond.cli.local.running_clusters import default_directory, running_directories
from millpond.cluster.api.models import Status
from millpond.cluster.config.settings import load, read_table
from millpond.cluster.errors import MillpondError
from millpond.node.config import NodeConfig
from millpond.router.config import RouterConfig


def check_daemon(
    file: Path | None, role: str | None = None, *, is_stopped: bool = False, status: Status | None = None
) -> list[Finding]:
    """Check one daemon, from its config file or its environment.

    `is_stopped` skips the database and the peers, for a local cluster that is not running. `status` is the
    cluster's, if its problems have been reported already.
    """
    findings = Findings(str(file or role))
    try:
        is_node = role == NodeConfig.role if role else _describes_a_node(file)
        config = load(file, NodeConfig) if is_node else load(file, RouterConfig)
    except MillpondError as error:
        findings.failure("config", error, "correct it, and run this again for the other checks")
        return findings.all
    secrets = machine.check_config(findings, config, file)
    can_call = certificates.check_files(findings, config)
    if isinstance(config, NodeConfig):
        machine.check_git(findings, config.git)
        machine.check_data_dir(findings, config)
    else:
        machine.check_spool(findings, config)
    if is_stopped:
        return findings.all
    if isinstance(config, NodeConfig):
        others, itself = peers.of_node(config), peers.itself(config)
    else:
        others, itself = peers.of_router(asyncio.run(database.check(findings, config))), []
    if not (secrets and can_call):
        findings.warning("peers", "not checked", "mend the secret and the certificates, and run this again")
        return findings.all
    problems = (
        status.problems if status else asyncio.run(health.cluster_problems(config, secrets, others + itself))
    )
    if health.is_database_at_fault(problems):
        # What the database says of the nodes, such as that there are too few, cannot be trusted.
        findings.withdraw("peers")
    if status is None and isinstance(config, NodeConfig):
        health.report_for_node(findings, problems, config.name)
    elif status is None:
        health.report(findings, problems)
    asyncio.run(peers.check(findings, config, secrets, others))
    return findings.all


def check_cluster() -> list[Finding]:
    findings, directory = Findings("the cluster"), _local_directory()
    status = None
    try:
        client = find_cluster()
        certificates.check_served(findings, client.url)
        health.check_status(findings, status := client.status())
    except MillpondError as error:
        health.report_no_status(findings, error)
    if directory:
        for name in (ROUTER, *directory.node_names()):
            is_stopped = not directory.is_running()
            findings.all += check_daemon(directory.config(name), is_stopped=is_stopped, status=status)
    return findings.all


def _describes_a_node(file: Path | None) -> bool:
    keys = set(read_table(file) if file else ())
    return len(keys & {*NodeConfig.__struct_fields__}) > len(keys & {*RouterConfig.__struct_fields__})


def _local_directory() -> ClusterDirectory | None:
    """The local cluster that other commands would use, whether or not it is running."""
    if os.environ.get("MILLPOND_URL"):
        return None
    if chosen := os.environ.get("MILLPOND_DIR"):
        directory = ClusterDirectory(Path(chosen))
    else:
        running = {each.path: each for each in running_directories() if each.is_running()}
        directory = next(iter(running.values())) if len(running) == 1 else default_directory()
    return directory if directory.config(ROUTER).exists() else None
