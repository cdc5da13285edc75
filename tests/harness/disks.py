"""What lies in the nodes' data directories."""

import glob
from contextlib import suppress
from pathlib import Path

from tests.harness.waiting import wait_for


def _find(folder, pattern):
    """Path.glob fails when a daemon deletes a folder under it."""
    return [folder / name for name in glob.glob(pattern, root_dir=folder, recursive=True)]  # noqa: PTH207


def pack_inodes(directory):
    return {pack.stat().st_ino for pack in (directory / "objects/pack").glob("*.pack")}


def pool_directories(repo):
    return {
        replica["storage"]: repo.cluster.node(replica["storage"]).data_dir / replica["pool"]["relative_path"]
        for replica in repo.settle()
    }


def replica_directories(node):
    return sorted(_find(node.data_dir, "sets/*/repositories/*/*.git"))


def files_in_transit(node):
    """Views are left out: they are a cache of links to live packs."""
    scratch = [path for path in node.data_dir.glob("scratch/*") if not path.name.startswith("view-")]
    return scratch + _find(node.data_dir, "sets/*/staged/*") + _find(node.data_dir, "sets/*/lfs/staged/*")


def wait_until_nothing_is_in_transit(cluster):
    wait_for(
        lambda: not any(files_in_transit(node) for node in cluster.nodes if node.running),
        "quarantines and staged files to go",
    )


def bytes_on_disk(folder):
    """Hard links count once."""
    blocks = {}
    for path in _find(folder, "**/*"):
        with suppress(FileNotFoundError):
            status = path.lstat()
            blocks[status.st_ino] = status.st_blocks
    return 512 * sum(blocks.values())


def wait_until_disks_match_the_catalog(cluster):
    """No move is under way, and each running node has just the replicas that are assigned to it."""

    def match():
        rows = cluster.sql(
            "SELECT storage, repository_id, epoch FROM repositories"
            " JOIN repository_assignments USING (repository_id)"
        )
        return not cluster.sql("SELECT FROM moves") and all(
            sorted(path.name for path in replica_directories(node))
            == sorted(f"{id}-{epoch}.git" for storage, id, epoch in rows if storage == node.name)
            for node in cluster.nodes
            if node.running
        )

    wait_for(match, "the catalog and the disks to agree")
    wait_until_nothing_is_in_transit(cluster)


def flip_a_byte(path, at=None):
    path.chmod(0o600)
    with path.open("r+b") as file:
        file.seek(at or path.stat().st_size // 2)
        byte = file.read(1)[0]
        file.seek(-1, 1)
        file.write(bytes([byte ^ 1]))


def pack_bytes(*repos):
    """What their packs and their pools' take on the storage that has most. Hard links count once."""
    sizes = {}
    for repo in repos:
        for replica in repo.settle():
            data_dir = repo.cluster.node(replica["storage"]).data_dir
            for place in filter(None, (replica, replica["pool"])):
                for path in (data_dir / place["relative_path"]).glob("objects/pack/*.pack"):
                    sizes.setdefault(replica["storage"], {})[path.stat().st_ino] = path.stat().st_size
    return max(sum(each.values()) for each in sizes.values())


def files_with(data, *daemons):
    """The files that have these bytes, which must be random so that no pack compresses them.

    It searches the data directories, and the files that the daemons have open, which includes nameless ones.
    """
    paths = []
    for daemon in daemons:
        paths += _find(daemon.data_dir, "**/*") if hasattr(daemon, "data_dir") else []
        if daemon.running:
            paths += _find(Path(f"/proc/{daemon.pid}/fd"), "*")
    found = []
    for path in paths:
        with suppress(FileNotFoundError):
            if path.is_file() and data in path.read_bytes():
                found.append(path.resolve())
    return found
