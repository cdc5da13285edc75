"""What lies in the nodes' data directories."""

from contextlib import suppress

from tests.harness.waiting import wait_for


def pack_inodes(directory):
    return {pack.stat().st_ino for pack in (directory / "objects/pack").glob("*.pack")}


def pool_directories(repo):
    return {
        replica["storage"]: repo.cluster.node(replica["storage"]).data_dir / replica["pool"]["relative_path"]
        for replica in repo.settle()
    }


def replica_directories(node):
    return sorted(node.data_dir.glob("sets/*/repositories/*/*.git"))


def files_in_transit(node):
    """Views are left out: they are a cache of links to live packs."""
    scratch = [path for path in node.data_dir.glob("scratch/*") if not path.name.startswith("view-")]
    return scratch + list(node.data_dir.glob("sets/*/staged/*"))


def wait_until_nothing_is_in_transit(cluster):
    wait_for(lambda: not any(map(files_in_transit, cluster.nodes)), "quarantines and staged files to go")


def bytes_on_disk(folder):
    """Hard links count once."""
    blocks = {}
    for path in folder.rglob("*"):
        with suppress(FileNotFoundError):
            status = path.lstat()
            blocks[status.st_ino] = status.st_blocks
    return 512 * sum(blocks.values())
