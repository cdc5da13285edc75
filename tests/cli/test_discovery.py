"""Which cluster a command is sent to. A directory counts as running while its lock is held."""

import os
from contextlib import ExitStack

import pytest

from millpond.cli.discovery import find_cluster
from millpond.cli.local import running_clusters
from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.manifest import ClusterManifest, RouterEntry, write_manifest
from millpond.cluster.errors import InvalidRequest, Unavailable


@pytest.fixture(autouse=True)
def _own_home(monkeypatch, tmp_path):
    for variable in ["MILLPOND_URL", "MILLPOND_TOKEN", "MILLPOND_DIR", "XDG_DATA_HOME", "XDG_STATE_HOME"]:
        monkeypatch.delenv(variable, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(running_clusters, "_SHARED", tmp_path)


@pytest.fixture
def hold(ports):
    with ExitStack() as stack:

        def hold(path):
            directory, url = ClusterDirectory(path), f"http://127.0.0.1:{ports.claim()}"
            directory.create()
            stack.enter_context(directory.locked())
            stack.enter_context(running_clusters.registered(directory))
            write_manifest(directory.manifest, ClusterManifest(url, "token", "", RouterEntry(0, ""), []))
            return url

        yield hold


def test_it_never_guesses_between_clusters(hold, tmp_path, monkeypatch):
    first = hold(tmp_path / "first")
    assert find_cluster().url == first
    hold(tmp_path / "second")
    with pytest.raises(InvalidRequest, match="set MILLPOND_DIR to one of"):
        find_cluster()
    default = hold(tmp_path / ".local/share/millpond/local")
    assert find_cluster().url == default

    monkeypatch.setenv("MILLPOND_DIR", str(tmp_path / "stopped"))
    with pytest.raises(Unavailable, match="stopped"):
        find_cluster()


def test_a_user_without_a_home_gets_a_private_folder(hold, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "nowhere")
    stand_in = tmp_path / f"millpond-{os.geteuid()}"
    assert running_clusters.default_directory().path == stand_in / "local"
    assert stand_in.stat().st_mode & 0o777 == 0o700
    url = hold(tmp_path / "pond")
    assert find_cluster().url == url


def test_a_stand_in_that_another_user_made_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", "nowhere")
    someone = os.geteuid() + 1
    (tmp_path / f"millpond-{someone}").mkdir()
    monkeypatch.setattr(os, "geteuid", lambda: someone)
    with pytest.raises(PermissionError, match="another user"):
        running_clusters.default_directory()
