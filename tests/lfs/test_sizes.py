"""The setting that requires LFS objects, and the figures that show how much of them is stored."""

import pytest

from tests.harness.lfs import Lfs

KIB = 1024


@pytest.fixture
def admin(terminal, cluster):
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    return terminal


def fields_in(output):
    return {name: value.strip() for name, _, value in (line.partition(":") for line in output.splitlines())}


def test_requiring_lfs_objects_is_off_until_it_is_set(cluster, admin):
    repo = cluster.create()
    assert not repo.info()["require_lfs_objects"]
    assert "It requires LFS objects" in admin.run("repo", "update", repo.path, "--require-lfs-objects")
    assert repo.update(quota=10**9)["require_lfs_objects"]
    assert not admin.json("repo", "update", repo.path, "--no-require-lfs-objects")["require_lfs_objects"]


def test_lfs_bytes_are_shown_apart_from_packs_and_count_in_the_savings(cluster, admin):
    upstream = cluster.create(visibility="public")
    Lfs(upstream).upload(bytes(200 * KIB), bytes(100 * KIB))
    assert (upstream.info()["lfs_size"], upstream.info()["lfs_objects"]) == (300 * KIB, 2)
    fork, _ = upstream.fork(), upstream.fork()
    Lfs(fork).upload(bytes(20 * KIB))

    network = cluster.client.get_network(fork.id)
    assert (network.pool_bytes, network.pool_lfs_size, network.pool_lfs_objects) == (0, 300 * KIB, 2)
    own = [(each.bytes, each.lfs_size, each.lfs_objects) for each in network.items]
    assert own == [(0, 0, 0), (0, 20 * KIB, 1), (0, 0, 0)]
    assert (network.bytes_stored, network.bytes_saved) == (320 * KIB, 600 * KIB)

    shown = fields_in(admin.run("repo", "show", fork.path))
    assert (shown["LFS"], shown["Shared LFS"]) == ("20.0 KiB in 1 object", "300.0 KiB in 2 objects")
    listing = admin.run("network", "show", fork.path)
    assert fields_in(listing)["Shared LFS"] == "300.0 KiB in 2 objects"
    (row,) = (line.split() for line in listing.splitlines() if fork.path in line.split())
    assert row[-4:] == ["0", "B", "20.0", "KiB"]


def test_the_sums_give_away_no_lfs_bytes_of_a_hidden_member(cluster):
    upstream = cluster.create(visibility="public")
    Lfs(upstream).upload(bytes(100 * KIB))
    Lfs(upstream.fork(visibility="private")).upload(bytes(7 * KIB))
    token = cluster.client.create_token([upstream.path], "read").token
    network = cluster.api("GET", f"{upstream.route}/network", token=token)
    assert (network["bytes_stored"], network["bytes_saved"]) == (100 * KIB, 0)
