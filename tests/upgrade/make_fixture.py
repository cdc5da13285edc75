"""Writes a fixture with a commit's own daemons: `python -m tests.upgrade.make_fixture COMMIT`."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
PACKAGES = ["cli", "cluster", "node", "router", "schema"]


def git(*args):
    return subprocess.run(["git", *args], cwd=HERE.parents[1], stdout=subprocess.PIPE, check=True).stdout


def export(commit, folder):
    """The commit's source and test harness, with today's story."""
    subprocess.run(["tar", "-xC", folder], input=git("archive", commit, "tests/harness"), check=True)
    (folder / "millpond").mkdir()
    subprocess.run(["tar", "-xC", folder / "millpond"], input=git("archive", commit, *PACKAGES), check=True)
    shutil.copytree(HERE, folder / "tests/upgrade", ignore=shutil.ignore_patterns("fixtures"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--into", type=Path, default=HERE / "fixtures", help="the folder of fixtures")
    options = parser.parse_args()
    commit = git("rev-parse", "--short", "--verify", f"{options.commit}^{{commit}}").decode().strip()
    destination = options.into.absolute() / commit
    with tempfile.TemporaryDirectory() as folder:
        export(commit, Path(folder))
        story = [sys.executable, "-m", "tests.upgrade.story", destination]
        if status := subprocess.call(story, cwd=folder, env=os.environ | {"PYTHONPATH": folder}):
            sys.exit(status)
    print(f"Wrote {destination}")


if __name__ == "__main__":
    main()
