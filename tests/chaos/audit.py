"""What must be true of the disks and the logs once the clients have stopped."""

import re
import time

from tests.chaos import lfs_checker, purges
from tests.chaos.clients import route_of
from tests.chaos.containers import DATA_DIR, at_once
from tests.chaos.history import MISSING, OK, Operation
from tests.chaos.watch import TIMEOUT
from tests.harness.git import parse_refs
from tests.harness.waiting import wait_for

_TRACEBACK = re.compile(r"^.*\nTraceback \(most recent call last\):\n(?:[ \t].*\n)*.*", re.MULTILINE)
_SEPARATOR = "---"


def fork_once_more(cluster, workload):
    """So that there is a pool to inspect, whichever members have left or been deleted."""
    parent, path = workload.lasting[0], "chaos/last-fork"
    route = f"{route_of(parent)}/forks"
    made = workload.admin.call(cluster.routers[0], "fork", path, "POST", route, {"path": path}, parent=parent)
    assert made.outcome == OK, made
    assert workload.admin.get(cluster.routers[0], route_of(path))["network"]


def check_purged_secrets(cluster, workload, random):
    """Their bytes are gone, also from the nodes that were down. Those of one that is not purged are found."""
    kept = purges.Secret(random.randbytes(1000), workload.lasting[1])
    assert workload.purges.push(random, kept)
    wait_for(
        lambda: len({node for node, _ in purges.copies_of(cluster, [kept])[kept]}) >= 3,
        "the search to find a secret on each of its three nodes",
        TIMEOUT,
    )

    def leftovers():
        return purges.leftovers(cluster, workload.purges.purged, has_returned=True)

    try:
        wait_for(lambda: not leftovers(), "the nodes to delete the purged secrets", TIMEOUT)
    except AssertionError as error:
        error.add_note("\n".join(leftovers()))
        raise


def read_finally(cluster, workload):
    """The refs of each repository that exists, out of all that a client ever asked for."""
    asked_for = [each.repository for each in workload.history if each.kind in ("create", "fork")]
    reads = [workload.raw.read(cluster.routers[0], repository, "final") for repository in asked_for]
    assert not [read for read in reads if read.outcome not in (OK, MISSING)]
    return {read.repository: read.saw for read in reads if read.outcome == OK}


def check_replicas(cluster, watch, repository, refs):
    """Returns the commits that the replicas store, reachable or not, as an operation for the checker."""

    def inspected():
        before = watch.current_replicas(repository)
        try:
            disks = at_once(lambda replica: _inspect(cluster.node(replica["storage"]), replica), before)
            assert len(disks) == 3, f"{repository} has {len(disks)} replicas"
            assert all(disk == disks[0] for disk in disks), f"the replicas of {repository} differ: {disks}"
        except AssertionError:
            # Housekeeping goes on, and may have swapped the packs under git.
            if watch.current_replicas(repository) != before:
                return None
            raise
        return disks[0]

    began = time.monotonic()
    listing, _, rest = wait_for(inspected, f"{repository} to hold still", 60).partition(_SEPARATOR)
    assert parse_refs(listing) == {ref: oid for ref, oid in refs.items() if oid}, repository
    stored = dict.fromkeys(re.findall(r"^commit (\w+)$", rest, re.MULTILINE), True)
    assert stored.keys() >= set(filter(None, refs.values())), repository
    return Operation("list_commits", repository, began, time.monotonic(), OK, found=stored)


def check_lfs_objects(cluster, watch, workload, repository):
    """Download each that the repository needs, for the checker, and find it sound on each replica's disk."""
    needed = lfs_checker.needed_since(workload.history)[repository]
    downloads = at_once(lambda lfs: workload.lfs.download(cluster.routers[0], repository, lfs), needed)
    assert not [each for each in downloads if each.outcome != OK]

    def lacking(replica):
        folder = f"{DATA_DIR}/{replica['relative_path'].partition('/repositories/')[0]}/lfs"
        # A file that nothing needs may be deleted during the search.
        sums = cluster.node(replica["storage"]).run(f"find {folder} -type f -exec sha256sum {{}} + || true")
        stored = re.findall(r"^(\w{64})  .*/\1$", sums, re.MULTILINE)
        return {oid for oid, _ in needed}.difference(stored)

    wait_for(
        lambda: not any(at_once(lacking, watch.current_replicas(repository))),
        f"each replica of {repository} to have its {len(needed)} LFS objects",
        TIMEOUT,
    )


def _inspect(node, replica):
    script = [
        f"cd {DATA_DIR}/{replica['relative_path']}",
        "git --git-dir=. for-each-ref --format='%(objectname) %(refname)'",
        f"echo {_SEPARATOR}",
        "complaints=$(git --git-dir=. fsck --full --no-dangling 2>&1) || { echo $complaints; exit 1; }",
        "git --git-dir=. cat-file --batch-all-objects --batch-check='%(objecttype) %(objectname)'",
        "cat HEAD",
        "ls objects/pack",
    ]
    if pool := replica["pool"]:
        objects = f"{DATA_DIR}/{pool['relative_path']}/objects"
        script += [f'test "$(cd objects && realpath -e "$(cat info/alternates)")" = {objects}']
        script += [f"ls {objects}/pack"]
    else:
        script += ["test ! -s objects/info/alternates"]
    return node.run("\n".join(script))


def tracebacks(cluster):
    daemons = [*cluster.routers, *cluster.nodes]
    return [f"{daemon} logged:\n{found}" for daemon in daemons for found in _TRACEBACK.findall(daemon.log())]
