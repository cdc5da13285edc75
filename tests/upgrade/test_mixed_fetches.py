"""Repeated clones work when only the router, or only the node, knows of a router's pack cache."""

import os

import pytest


@pytest.mark.parametrize("new", ["router", "node-1"])
def test_a_repeated_clone_arrives_whole(mixed_cluster, work, tmp_path, new):
    repo, data = mixed_cluster(1, new=[new]).create(), os.urandom(2 << 20)
    work.commit("large", data)
    work.git("push", repo.url, "main")
    for name in "abc":
        assert (repo.clone(tmp_path / name).path / "large").read_bytes() == data
