"""What users install is complete, and works far from the checkout."""

import os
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


def git(folder, *args):
    identity = ["-c", "user.name=Test", "-c", "user.email=test@example.com"]
    environment = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1"}
    subprocess.run(["git", *identity, *args], cwd=folder, env=environment, check=True)


def fresh_copy(checkout, parent):
    """What a fresh clone has, links as links, with the edits that are not committed yet."""
    ignored = shutil.ignore_patterns("__pycache__", ".*", "*.egg-info", "build", "dist", "tests")
    return shutil.copytree(checkout, parent / "clone", symlinks=True, ignore=ignored)


def committed(checkout, parent):
    copy = fresh_copy(checkout, parent)
    for command in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--message", "Everything"]):
        git(copy, *command)
    return copy


def packages(checkout):
    return [init.parent for init in checkout.glob("*/__init__.py") if init.parent.name != "benchmarks"]


def build_wheel(source, folder):
    pip("wheel", *OFFLINE, "--no-build-isolation", "--no-cache-dir", "--wheel-dir", folder, source)
    (wheel,) = folder.iterdir()
    return wheel


def checksums(wheel):
    with zipfile.ZipFile(wheel) as archive:
        return {entry.filename: entry.CRC for entry in archive.infolist() if "/RECORD" not in entry.filename}


@pytest.fixture(scope="module")
def source(tmp_path_factory, pytestconfig):
    return fresh_copy(pytestconfig.rootpath, tmp_path_factory.mktemp("source"))


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    return build_wheel(source, tmp_path_factory.mktemp("wheel"))


def test_every_top_level_package_has_its_link(source):
    links = {path.name: str(path.readlink()) for path in source.glob("src/millpond/*") if path.is_symlink()}
    assert links == {package.name: f"../../{package.name}" for package in packages(source)}


def test_the_wheel_holds_every_source_sql_and_dashboard_file_and_nothing_else(source, wheel):
    files = {
        path.relative_to(source)
        for package in packages(source)
        for path in package.rglob("*")
        if path.is_file()
    }
    files |= {Path(path.name) for path in (source / "src/millpond").iterdir() if path.is_file()}
    assert {path.suffix for path in files} >= {".sql", ".html", ".js", ".css", ".svg"}
    packed = {name for name in checksums(wheel) if ".dist-info/" not in name}
    assert packed == {f"millpond/{path}" for path in files}


@pytest.mark.slow
def test_the_sdist_gives_the_same_wheel(source, wheel, tmp_path):
    build = [sys.executable, "-m", "build", "--sdist", "--no-isolation", "--outdir", tmp_path / "sdist"]
    subprocess.run([*build, fresh_copy(source, tmp_path)], check=True)
    (sdist,) = (tmp_path / "sdist").iterdir()
    assert checksums(build_wheel(sdist, tmp_path / "wheel")) == checksums(wheel)


@pytest.mark.slow
def test_a_git_url_gives_the_same_wheel(source, wheel, tmp_path):
    origin = committed(source, tmp_path)
    assert checksums(build_wheel(f"git+{origin.as_uri()}", tmp_path / "wheel")) == checksums(wheel)


def test_a_checkout_without_symbolic_links_says_what_is_wrong(source, tmp_path):
    git(tmp_path, "clone", "--quiet", "--config", "core.symlinks=false", committed(source, tmp_path), "plain")
    command = [sys.executable, "-m", "millpond.cli", "--version"]
    done = subprocess.run(command, cwd=tmp_path / "plain/src", capture_output=True, text=True)
    assert done.returncode and "git clone --config core.symlinks=true" in done.stderr


def test_the_version_covers_every_package_in_a_checkout_and_a_wheel_alike(source, wheel, tmp_path):
    def version(folder):
        program = "from millpond.cluster.version import build_version; print(build_version())"
        return subprocess.check_output([sys.executable, "-B", "-c", program], cwd=folder)

    checkout = fresh_copy(source, tmp_path)
    shutil.unpack_archive(wheel, tmp_path / "installed", "zip")
    seen = [version(checkout / "src")]
    assert version(tmp_path / "installed") in seen
    for package in packages(checkout):
        (package / "added.py").touch()
        seen.append(version(checkout / "src"))
    assert len(set(seen)) == len(seen)


@pytest.mark.slow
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
