"""Chooses a local cluster's ports, secrets and configs, and refuses bad ones before anything is started."""

import errno
import os
import socket
from dataclasses import dataclass

from millpond.cli.local.configs import earlier_port, write_node_config, write_router_config
from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.ports import HOST, Ports
from millpond.cli.local.postgres import Postgres
from millpond.cli.local.private_files import ensure_secret
from millpond.cluster.config.env import variable
from millpond.cluster.config.settings import load, read_secret
from millpond.cluster.errors import StartupError
from millpond.node.config import NodeConfig
from millpond.node.git.command import require_git
from millpond.router.config import RouterConfig
from millpond.router.ssh.urls import ssh_url

DEFAULT_NODES = 3
DEFAULT_PORT, DEFAULT_SSH_PORT = 8400, 8422
ROUTER = "router"

_OWN_SETTINGS = {
    "node": ("name", "data_dir", "listen", "routers"),
    "router": ("listen", "database_url", "ssh_listen"),
}


@dataclass(frozen=True)
class ClusterPlan:
    """All that `up` needs to start the cluster. The configs are written and valid, and the ports claimed."""

    url: str
    admin_token: str
    postgres: Postgres
    router: RouterConfig
    nodes: dict[str, NodeConfig]
    """By the name of the config file, which stays when a user renames the node."""
    ssh_url: str
    former_ssh_port: int | None
    """The one that people's remotes may have, if it could not be had again."""


def prepare(
    directory: ClusterDirectory,
    ports: Ports,
    nodes: int | None,
    port: int | None,
    ssh_port: int | None = None,
) -> ClusterPlan:
    _refuse_overrides()
    router_file = directory.config(ROUTER)
    router_port = _router_port(ports, port, earlier_port(router_file, "listen"))
    url = f"http://{HOST}:{router_port}"
    wanted_ssh_port = ssh_port or earlier_port(router_file, "ssh_listen")
    own_ssh_port = ports.claim(wanted_ssh_port or (DEFAULT_SSH_PORT if router_port == DEFAULT_PORT else None))
    if ssh_port and own_ssh_port != ssh_port:
        raise StartupError(
            f"port {ssh_port} is in use, or not open to this user; choose another with --ssh-port"
        )
    names = directory.node_names(nodes or (0 if directory.node_names() else DEFAULT_NODES))

    for name in names:
        write_node_config(directory, name, ports.claim(earlier_port(directory.config(name), "listen")), url)
    node_configs = {name: load(directory.config(name), NodeConfig) for name in names}
    for binary in {config.git for config in node_configs.values()}:
        require_git(binary)

    database_port = ports.claim(earlier_port(router_file, "database_url"))
    postgres = Postgres(directory.postgres, database_port, directory.log("postgres"))
    write_router_config(directory, ROUTER, router_port, postgres.url(), len(names), own_ssh_port)
    router = load(router_file, RouterConfig)
    if router.tls_cert_file or any(each.cluster_cert_file for each in (router, *node_configs.values())):
        raise StartupError(
            "`millpond up` runs on loopback without TLS; take the certificates out of its settings, "
            "or run `millpond router` and `millpond node` yourself"
        )
    if router.replication_factor > len(names):
        raise StartupError(
            f"{router_file}: replication_factor is {router.replication_factor}, but there are only "
            f"{len(names)} nodes; lower it, or give --nodes {router.replication_factor}"
        )

    ensure_secret(directory.cluster_secret, "cluster secret")
    ensure_secret(directory.admin_token, "admin token")
    return ClusterPlan(
        url,
        read_secret(router.admin_token_file, "admin token"),
        postgres,
        router,
        node_configs,
        ssh_url(router, HOST),
        None if wanted_ssh_port == own_ssh_port else wanted_ssh_port,
    )


def _refuse_overrides() -> None:
    for role, settings in _OWN_SETTINGS.items():
        for name in (variable(role, setting) for setting in settings):
            if os.environ.get(name):
                raise StartupError(f"`millpond up` chooses what {name} sets; unset it")


def _router_port(ports: Ports, asked: int | None, earlier: int | None) -> int:
    if asked == 0:
        return ports.claim(earlier)
    # Unlike the other ports, this one is in people's Git remotes, so it never changes unasked.
    port = asked or earlier or DEFAULT_PORT
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        problem = "is in use" if error.errno == errno.EADDRINUSE else "is not open to this user"
        raise StartupError(f"port {port} {problem}; choose another with --port") from None
    # Only to keep the other daemons off it.
    ports.claim(port)
    return port
