"""A node that cannot start says why in one line."""

import json

import pytest

from millpond.cluster.errors import StartupError
from millpond.node.git.command import require_git
from millpond.node.storage.data_dir import DataDir


def test_a_data_directory_has_one_node_at_a_time(tmp_path):
    first = DataDir(tmp_path, "node-1")
    with pytest.raises(StartupError, match="in use by another node"):
        DataDir(tmp_path, "node-1")
    first.close()
    assert DataDir(tmp_path, "node-1").storage_id == first.storage_id


def test_a_data_directory_keeps_its_name(tmp_path):
    DataDir(tmp_path, "node-1").close()
    with pytest.raises(StartupError, match="belongs to node-1, not to node-2"):
        DataDir(tmp_path, "node-2")


def test_a_later_format_is_not_touched(tmp_path):
    (tmp_path / "storage.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(StartupError, match="has format 99"):
        DataDir(tmp_path, "node-1")


def test_data_without_an_identity_is_not_taken_over(tmp_path):
    (tmp_path / "sets").mkdir()
    with pytest.raises(StartupError, match=r"no storage\.json"):
        DataDir(tmp_path, "node-1")


def test_an_old_git_is_named(tmp_path):
    old = tmp_path / "git"
    old.write_text("#!/bin/sh\necho git version 2.39.4\n")
    old.chmod(0o755)
    with pytest.raises(StartupError, match=r"git 2\.39\.4 is too old; install git 2\.39\.5"):
        require_git(str(old))
