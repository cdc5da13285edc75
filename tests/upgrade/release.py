"""The source of an earlier commit, exported so that it runs beside today's."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

LAST_RELEASE = "efbf5d205a91784172e4eb8d66c846237a7e7b10"
"""`.ci/run` reads this line, to fetch the commit into a shallow checkout."""

_ROOT = Path(__file__).parents[2]


def git(*args):
    return subprocess.run(["git", *args], cwd=_ROOT, stdout=subprocess.PIPE, check=True).stdout


def unpack(commit, paths, folder):
    folder.mkdir(exist_ok=True)
    subprocess.run(["tar", "-xC", folder], input=git("archive", commit, *paths), check=True)


def export(commit, folder):
    """With `folder` on PYTHONPATH, `millpond` is then that commit's."""
    package = folder / "millpond"
    with tempfile.TemporaryDirectory() as scratch:
        checkout = Path(scratch)
        unpack(commit, [], checkout)
        if (checkout / "src/millpond").exists():
            shutil.copytree(checkout / "src/millpond", package)
            return
        # Such a commit maps its top-level folders into the package when it is built.
        for marker in checkout.glob("*/py.typed"):
            shutil.copytree(marker.parent, package / marker.parent.name)
    # Or it would be a namespace package, and today's would be found in its place.
    (package / "__init__.py").touch()


def require(commit):
    """Skip the test if the checkout lacks the commit, or fail it where a skip would hide that."""
    found = subprocess.run(["git", "cat-file", "-e", f"{commit}^{{commit}}"], cwd=_ROOT, capture_output=True)
    if found.returncode:
        reason = f"this checkout lacks the last release, commit {commit[:7]}; run `git fetch --unshallow`"
        if os.environ.get("MILLPOND_REQUIRE_RELEASE") == "1":
            pytest.fail(f"MILLPOND_REQUIRE_RELEASE is set, but {reason}", pytrace=False)
        pytest.skip(reason)


class Release:
    def __init__(self, commit, folder):
        require(commit)
        export(commit, folder)
        self.folder = folder
        # Or each of its daemons might compile the source again.
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
        found = self.python("from millpond.cluster.state import codec; print(codec.__file__)")
        assert Path(found.decode().strip()).is_relative_to(folder), "this would run today's code"

    def environment(self, base):
        return {
            **base,
            "PYTHONPATH": os.pathsep.join(filter(None, [str(self.folder), base.get("PYTHONPATH")])),
        }

    def python(self, source, stdin=b""):
        """What the program writes when it runs among the release's modules."""
        command = [sys.executable, "-P", "-c", source]
        done = subprocess.run(command, input=stdin, env=self.environment(os.environ), capture_output=True)
        assert done.returncode == 0, done.stderr.decode(errors="replace")
        return done.stdout
