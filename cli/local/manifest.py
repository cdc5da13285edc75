"""cluster.json: how to reach a local cluster. It exists only while the cluster is up."""

from pathlib import Path

import msgspec

from millpond.cli.local.private_files import write_private
from millpond.cluster.errors import MillpondError


class RouterEntry(msgspec.Struct, frozen=True):
    pid: int
    config: str


class NodeEntry(msgspec.Struct, frozen=True):
    name: str
    pid: int
    config: str
    data_dir: str


class ClusterManifest(msgspec.Struct, frozen=True):
    """Scripts read this file too, so its field names must not change."""

    url: str
    admin_token: str
    database_url: str
    router: RouterEntry
    nodes: list[NodeEntry]
    ssh_url: str | None = None
    """None in the file of an older release."""


def write_manifest(path: Path, manifest: ClusterManifest) -> None:
    write_private(path, msgspec.json.format(msgspec.json.encode(manifest)) + b"\n")


def read_manifest(path: Path) -> ClusterManifest | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=ClusterManifest)
    except FileNotFoundError:
        return None
    except msgspec.DecodeError as error:
        raise MillpondError(f"{path} is damaged ({error}); restart `millpond up` to write it anew") from None
