"""Takes each safeguard out of a copy of the source, for a test to notice: `python -m tests.mutations`."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ["cli", "cluster", "node", "router", "schema"]
POWER = "tests/durability/test_power_loss.py"

MUTATIONS = {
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
        "node/access.py",
        "        await self._group.read_barrier()\n        require_present",
        "        require_present",
        "tests/node/test_reads.py -k majority",
    ),
    "the wait for the pool": (
        "node/replicas/replica.py",
        " or not await self._pool_is_ready(target)",
        "",
        "tests/networks/test_forking.py -k waits",
    ),
}


def failure_without(file, safeguard, replacement, tests):
    """The line with which pytest reports the first failed test, or None."""
    with tempfile.TemporaryDirectory() as folder:
        for package in PACKAGES:
            shutil.copytree(ROOT / package, Path(folder, "millpond", package))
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
    for name, mutation in MUTATIONS.items():
        file, safeguard, _, tests = mutation
        assert failure_without(file, safeguard, safeguard, tests) is None, f"{tests} fails as it is"
        failure = failure_without(*mutation)
        print(f"without {name}: {failure or 'NO TEST FAILED'}", flush=True)
        unnoticed += failure is None
    sys.exit(unnoticed)
