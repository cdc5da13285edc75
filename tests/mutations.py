"""Takes each safeguard out of a copy of the source, for a test to notice: `python -m tests.mutations`.

Arguments, if any, name the safeguards.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
POWER = "tests/durability/test_power_loss.py"
ROLLBACKS = "tests/raft/test_rollbacks.py"

MUTATIONS = {
    "the sync of LFS objects at a checkpoint": (
        "node/replicas/syncing.py",
        "await blocking(context.lfs_store.sync)",
        "pass",
        "tests/lfs/test_durability.py -k power_cut",
    ),
    "the sync of a whole file system": (
        "node/storage/disk.py",
        " or not file_system.sync()",
        "",
        "tests/lfs/test_durability.py -k burst",
    ),
    "the journal's fsync": (
        "cluster/raft/disk.py",
        'getattr(os, "fdatasync", os.fsync)(self._descriptors[name])',
        "pass",
        f"{POWER} -k followers",
    ),
    "the pack's fsync": (
        "node/storage/files.py",
        "            disk.sync(source)\n            with suppress",
        "            with suppress",
        f"{POWER} -k followers",
    ),
    "the read check": (
        "node/consensus/route_check.py",
        "        await self._group.read_barrier()\n        require_present",
        "        require_present",
        "tests/node/test_reads.py -k majority",
    ),
    "leaving a refused push out of its batch's pack": (
        "node/writes/push_queue.py",
        " in prepared if any(update.new for update in plan.updates)]",
        " in prepared]",
        "tests/node/test_push_policy.py -k in_a_batch",
    ),
    "the links of a small pack": (
        "node/git/small_packs/check.py",
        "        for oid, kind in links:",
        "        for oid, kind in ():",
        "tests/node/test_small_packs.py -k faulty_tree",
    ),
    "the wait for an overdue checkpoint": (
        "node/consensus/proposer.py",
        "await self._checkpointer.slow_down()",
        "pass",
        "tests/node/test_small_pushes.py -k slow_checkpoint",
    ),
    "the wait for the pool": (
        "node/replicas/replica.py",
        " or not await self._pool_is_ready(target)",
        "",
        "tests/networks/test_forking.py -k waits",
    ),
    "the second pass of a prune": (
        "node/housekeeping/pruner.py",
        "            if since.splitter:",
        "            if False:",
        "tests/networks/test_pool_pruning.py -k push_that_commits_first",
    ),
    "the members' generations in a pool prune": (
        "cluster/state/pruning_rules.py",
        "    _retry_unless_at(members, command.generations)",
        "",
        "tests/networks/test_pool_pruning.py -k join_that_commits_first",
    ),
    "the new check of what a pool prune overtakes": (
        "cluster/state/pruning_rules.py",
        "pruned_at=record.generation + 1",
        "pruned_at=record.pruned_at",
        "tests/networks/test_pool_pruning.py -k read_its_refs_first",
    ),
    "the check of a push for blocked objects": (
        "node/git/blocked.py",
        "for new in packs if record.blocked else ():",
        "for new in ():",
        "tests/purges/test_blocks.py -k pushes_and_api_commits",
    ),
    "the search for a faulty file's name in the stored history": (
        "node/git/fault_check.py",
        "(each.is_in_file and _file_of(each) in files)",
        "False",
        "tests/imports/test_faults.py -k stored_blob",
    ),
    "the rollback guard": (
        "cluster/raft/member.py",
        "{k: v for k, v in positions.items() if k in members}",
        "{}",
        "tests/raft/test_simulation.py -k promises",
    ),
    "the wait for a witness before voting": (
        "cluster/raft/member.py",
        "return self.may_vote and self.guard.may_vote_for(",
        "return self.guard.may_vote_for(",
        f"{ROLLBACKS} -k heard_from_a_witness",
    ),
    "the wait for a witness before acknowledging": (
        "cluster/raft/member.py",
        "too_early = not self.may_vote and",
        "too_early = False and",
        f"{ROLLBACKS} -k acknowledges_nothing_before",
    ),
    "the term that a witness names": (
        "cluster/raft/member.py",
        "if self.guard.newest.term > self.log.term:",
        "if False:",
        f"{ROLLBACKS} -k enters_it",
    ),
    "the ban on the vote of a member that went back": (
        "cluster/raft/rollback_guard.py",
        "return self.rolled_back is None and (last_term, last_index)",
        "return (last_term, last_index)",
        f"{ROLLBACKS} -k does_not_vote_even",
    ),
    "the ban on its confirming a read": (
        "cluster/raft/member.py",
        "return Alive(message.term, 0)",
        "return message",
        f"{ROLLBACKS} -k confirms_no_read",
    ),
    "the recount of a follower that reconnects": (
        "cluster/raft/leadership.py",
        "self._adapter.forget_accepted(peer, self._log.commit)",
        "pass",
        f"{ROLLBACKS} -k from_before_a_follower",
    ),
    "the question before a retired copy is deleted": (
        "node/server/local_sets.py",
        "not await divergence.is_accounted_for(state, local_set.set_peers)",
        "False",
        "tests/accidents/test_node_rollback.py -k retired",
    ),
}


def failure_without(file, safeguard, replacement, tests):
    """The line with which pytest reports the first failed test, or None."""
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "src/millpond", Path(folder, "millpond"))
        path = Path(folder, "millpond", file)
        source = path.read_text()
        assert source.count(safeguard) == 1, f"{file} has changed, so this mutation must too"
        path.write_text(source.replace(safeguard, replacement))
        command = [sys.executable, "-m", "pytest", "--exitfirst", "--quiet", "--tb=no", *tests.split()]
        run = subprocess.run(
            command, cwd=ROOT, env=os.environ | {"PYTHONPATH": folder}, capture_output=True, text=True
        )
    return next((line for line in run.stdout.splitlines() if line.startswith("FAILED")), None)


if __name__ == "__main__":
    unnoticed = 0
    for name in sys.argv[1:] or MUTATIONS:
        mutation = MUTATIONS[name]
        file, safeguard, _, tests = mutation
        assert failure_without(file, safeguard, safeguard, tests) is None, f"{tests} fails as it is"
        failure = failure_without(*mutation)
        print(f"without {name}: {failure or 'NO TEST FAILED'}", flush=True)
        unnoticed += failure is None
    sys.exit(unnoticed)
