"""What users install is complete, and works far from the checkout."""

import shutil
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path
from urllib.request import urlopen

import pytest

from tests.harness.environments import borrowing_environment
from tests.harness.terminal import Terminal

OFFLINE = ["--quiet", "--no-deps", "--no-index"]


def pip(*args):
    subprocess.run([sys.executable, "-m", "pip", *args], check=True)


@pytest.fixture(scope="module")
def source(tmp_path_factory, pytestconfig):
    """What a fresh clone has, links as links, with the edits that are not committed yet."""
    copy = tmp_path_factory.mktemp("source") / "clone"
    ignored = shutil.ignore_patterns("__pycache__", ".*", "*.egg-info", "build", "dist", "tests")
    shutil.copytree(pytestconfig.rootpath, copy, symlinks=True, ignore=ignored)
    return copy


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    pip("wheel", *OFFLINE, "--no-build-isolation", "--wheel-dir", folder, source)
    (wheel,) = folder.iterdir()
    return wheel


def test_the_wheel_holds_every_source_sql_and_dashboard_file_and_nothing_else(source, wheel):
    packages = [init.parent for init in source.glob("*/__init__.py") if init.parent.name != "benchmarks"]
    files = {
        path.relative_to(source) for package in packages for path in package.rglob("*") if path.is_file()
    }
    files |= {Path(path.name) for path in (source / "src/millpond").iterdir() if path.is_file()}
    assert {path.suffix for path in files} >= {".sql", ".html", ".js", ".css", ".svg"}
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == {f"millpond/{path}" for path in files}


def test_an_installed_wheel_runs_a_cluster(wheel, tmp_path):
    python = borrowing_environment(sys.executable, tmp_path / "venv", with_millpond=False)
    pip("--python", python, "install", *OFFLINE, "--ignore-installed", "--no-compile", wheel)
    with closing(Terminal(tmp_path / "home", [python.with_name("millpond")])) as terminal:
        origin = terminal.paste([f"'{python}' -c 'import millpond.node as node; print(node.__file__)'"])
        assert origin.startswith(str(tmp_path / "venv"))
        up = terminal.up("data", "--nodes", 1).ready()
        terminal.paste(up.commands)
        assert {found["path"] for found in terminal.json("repo", "list")} == {"demo/hello", "you/hello"}
        with urlopen(up.url, timeout=30) as page:
            assert b"<title>Millpond</title>" in page.read()
        up.stop()
