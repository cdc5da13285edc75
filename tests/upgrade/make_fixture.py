"""Writes a fixture with a commit's own daemons: `python -m tests.upgrade.make_fixture COMMIT`."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.upgrade import release

HERE = Path(__file__).parent


def export(commit, folder):
    """The commit's source and test harness, with today's story."""
    release.export(commit, folder)
    release.unpack(commit, ["tests/harness"], folder)
    shutil.copytree(HERE, folder / "tests/upgrade", ignore=shutil.ignore_patterns("fixtures"))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--into", type=Path, default=HERE / "fixtures", help="the folder of fixtures")
    options = parser.parse_args()
    commit = release.git("rev-parse", "--short", "--verify", f"{options.commit}^{{commit}}").decode().strip()
    destination = options.into.absolute() / commit
    with tempfile.TemporaryDirectory() as folder:
        export(commit, Path(folder))
        story = [sys.executable, "-m", "tests.upgrade.story", destination]
        if status := subprocess.call(story, cwd=folder, env=os.environ | {"PYTHONPATH": folder}):
            sys.exit(status)
    print(f"Wrote {destination}")


if __name__ == "__main__":
    main()
