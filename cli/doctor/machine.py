"""What `millpond doctor` checks on a daemon's own machine: its secrets, its git and its disk."""

import os
import re
import shlex
import shutil
import tempfile
from pathlib import Path

from millpond.cli.doctor.findings import Findings
from millpond.cli.output import size
from millpond.cluster.config.settings import is_a_secret_itself, is_open_to_all, read_secret, read_table
from millpond.cluster.errors import StartupError
from millpond.cluster.security.secret import SecretFile
from millpond.node.config import NodeConfig
from millpond.node.git.command import require_git
from millpond.router.config import RouterConfig

_LITTLE_SPOOL = 1024**3


def check_config(
    findings: Findings, config: NodeConfig | RouterConfig, file: Path | None
) -> SecretFile | None:
    findings.ok("config", f"the {config.role}'s settings are valid")
    private = config.private_files
    if file and re.search(r"://[^/@]*:.*@|password=", str(read_table(file).get("database_url"))):
        private.append(file)
    for path in filter(is_open_to_all, private):
        findings.problem("config", f"every user can read {path}", f"chmod o= {shlex.quote(str(path))}")
    is_router = isinstance(config, RouterConfig)
    has_tls = config.client_tls if isinstance(config, RouterConfig) else config.serves_tls
    if not has_tls and not config.listen.is_loopback:
        setting = "tls_cert_file" if is_router else "cluster_cert_file and cluster_ca_file"
        findings.warning(
            "config",
            f"{config.listen} is served without TLS",
            f"set {setting}, unless a proxy or a private network protects it",
        )
    try:
        if isinstance(config, RouterConfig):
            _check_admin_token(findings, config.admin_token_file)
    except StartupError as error:
        findings.failure("config", error, "copy it from another router, for this one's user to read")
    try:
        secrets = SecretFile.read(config.cluster_secret_file)
    except StartupError as error:
        findings.failure("config", error, "copy it from another daemon, or run `millpond secret create`")
        return None
    if secrets.next or secrets.previous:
        step = "promote" if secrets.next else "retire"
        remedy = f"once every daemon has this file, run `millpond secret {step}`"
        findings.warning("config", "the cluster secret is being rotated", remedy)
    return secrets


def _check_admin_token(findings: Findings, file: Path) -> None:
    if os.path.lexists(file) or is_a_secret_itself(file):
        read_secret(file, "admin token")
    else:
        remedy = "unless this is the first router, copy it from another"
        findings.warning("config", f"{file} is missing, so the router would make a new admin token", remedy)


def check_git(findings: Findings, binary: str) -> None:
    try:
        require_git(binary)
        findings.ok("git", f"{shutil.which(binary) or binary} is new enough")
    except StartupError as error:
        findings.failure("git", error, "set `git` to its path")


def check_data_dir(findings: Findings, config: NodeConfig) -> None:
    if (free := _free_in(findings, config.data_dir, "data_dir")) is None:
        return
    state = f"{config.data_dir} has {size(free)} free, and min_free_space is {size(config.min_free_space)}"
    remedy = "free some space, or add a node and run `millpond rebalance`"
    if free <= config.min_free_space:
        findings.problem("disk", f"{state}, so it takes no new data", remedy)
    elif free <= 2 * config.min_free_space:
        findings.warning("disk", state, remedy)
    else:
        findings.ok("disk", state)


def check_spool(findings: Findings, config: RouterConfig) -> None:
    folder = config.spool_dir or Path(tempfile.gettempdir())
    if (free := _free_in(findings, folder, "spool_dir")) is None:
        return
    state = f"{folder} has {size(free)} free for pushes in flight"
    if free < min(_LITTLE_SPOOL, config.max_push_size):
        findings.warning("disk", state, "set spool_dir to a folder on a larger disk")
    else:
        findings.ok("disk", state)


def _free_in(findings: Findings, folder: Path, setting: str) -> int | None:
    """A daemon creates the folder if it is missing, so the nearest existing one must be writable."""
    nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=nearest).close()
        return shutil.disk_usage(nearest).free
    except OSError as error:
        findings.problem(
            "disk",
            f"cannot write in {nearest}: {error.strerror}",
            f"give the folder to the daemon's user and run this as that user, or change {setting}",
        )
        return None
