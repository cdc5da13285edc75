"""Finds the cluster that a command is meant for."""

import os
from pathlib import Path

from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.manifest import ClusterManifest, read_manifest
from millpond.cli.local.running_clusters import default_directory, running_directories
from millpond.client import Client
from millpond.cluster.errors import InvalidRequest, Unavailable


def find_cluster() -> Client:
    url, token = os.environ.get("MILLPOND_URL"), os.environ.get("MILLPOND_TOKEN")
    if url:
        ca_file = os.environ.get("MILLPOND_CA_FILE")
        return Client(url, token or _local_token_for(url), ca_file=Path(ca_file) if ca_file else None)
    clusters = _local_clusters()
    if not clusters:
        if chosen := os.environ.get("MILLPOND_DIR"):
            raise Unavailable(f"no cluster is running in {chosen}, which MILLPOND_DIR names")
        raise Unavailable("no local cluster is running; start one with `millpond up`, or set MILLPOND_URL")
    path = next(iter(clusters)) if len(clusters) == 1 else default_directory().path
    if path not in clusters:
        # A guess could delete from the wrong one.
        choices = ", ".join(map(str, clusters))
        raise InvalidRequest(f"several local clusters are running; set MILLPOND_DIR to one of {choices}")
    manifest = clusters[path]
    return Client(manifest.url, token or manifest.admin_token)


def _local_token_for(url: str) -> str | None:
    tokens = {manifest.url: manifest.admin_token for manifest in _local_clusters().values()}
    return tokens.get(url.strip().rstrip("/"))


def _local_clusters() -> dict[Path, ClusterManifest]:
    if chosen := os.environ.get("MILLPOND_DIR"):
        directories = [ClusterDirectory(Path(chosen))]
    else:
        directories = [default_directory(), *running_directories()]
    # A killed cluster leaves its cluster.json behind, and another program may have its port by now.
    return {
        directory.path: manifest
        for directory in directories
        if directory.is_running() and (manifest := read_manifest(directory.manifest))
    }
