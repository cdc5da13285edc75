"""Writes the daemons' TOML files, keeping the settings and comments that a user has added."""

from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit

import tomlkit

from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.ports import HOST
from millpond.cli.local.private_files import write_private
from millpond.cluster.config.settings import read_table, read_text


def write_node_config(directory: ClusterDirectory, name: str, port: int, router_url: str) -> None:
    # Paths are relative, so that the directory can be moved or copied.
    update_config(
        directory.config(name),
        initial={"name": name, "data_dir": name, "cluster_secret_file": directory.cluster_secret.name},
        always={"listen": f"{HOST}:{port}", "routers": [router_url]},
    )


def write_router_config(
    directory: ClusterDirectory,
    name: str,
    port: int,
    database_url: str,
    nodes: int,
    ssh_port: int | None = None,
) -> None:
    ssh = {"ssh_listen": f"{HOST}:{ssh_port}"} if ssh_port else {}
    update_config(
        directory.config(name),
        initial={
            "admin_token_file": directory.admin_token.name,
            "cluster_secret_file": directory.cluster_secret.name,
            "replication_factor": min(3, nodes),
            "spool_dir": f"{name}-spool",
        },
        always={"listen": f"{HOST}:{port}", "database_url": database_url, **ssh},
    )


def update_config(path: Path, initial: Mapping[str, object], always: Mapping[str, object]) -> None:
    """Set the `always` keys, and those `initial` keys that the file lacks."""
    if path.exists():
        # A mistake in the file is then reported in the daemons' own words.
        read_table(path)
        document = tomlkit.parse(read_text(path, "config file"))
    else:
        note = f"# `millpond up` sets {' and '.join(always)} at each start, and keeps your other changes.\n"
        document = tomlkit.parse(note)
    for key, value in initial.items():
        document.setdefault(key, value)
    document.update(always)
    write_private(path, document.as_string().encode())


def earlier_port(path: Path, key: str) -> int | None:
    """The port in a setting that holds an address or a URL."""
    value = str(read_table(path).get(key, "")) if path.exists() else ""
    try:
        return urlsplit(value if "//" in value else f"//{value}").port
    except ValueError:
        return None
