"""Damage is found and repaired with no command given."""

import os
import shutil
import subprocess

import pytest

from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import TransferLeadership
from tests.harness import disks
from tests.harness.git import try_git
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to
from tests.moves.steps import names, storages
from tests.networks.steps import files, push_commit


@pytest.fixture(scope="module")
def scrubbed(running_cluster):
    with running_cluster(node_settings={"scrub_interval": "200ms", "scrub_rate": "64MiB"}) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def unscrubbed(running_cluster):
    with running_cluster(node_settings={"scrub_interval": "1h", "checkpoint_entries": 1}) as cluster:
        yield cluster


def is_sound(directory):
    return directory.is_dir() and try_git(directory, "--git-dir=.", "fsck", "--full").returncode == 0


DAMAGE = {
    "a flipped byte in the pool's pack": lambda member, pool: disks.flip_a_byte(files(pool, "pack")[0]),
    "a deleted pool": lambda member, pool: shutil.rmtree(pool.rename(pool.with_suffix(".gone"))),
    "a deleted pack": lambda member, pool: files(member, "pack")[0].unlink(),
    "an emptied packed-refs": lambda member, pool: (member / "packed-refs").write_bytes(b""),
    "an emptied loose ref": lambda member, pool: (member / "refs/heads/main").write_bytes(b""),
    "a lost link to the pool": lambda member, pool: (member / "objects/info/alternates").unlink(),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_the_scrub_repairs(scrubbed, seeded, work, damage):
    victim = scrubbed.nodes[0]
    # A checkpoint would take the loose ref away, or find the damage before the scrub does.
    with scrubbed.failpoint("flushing", victim):
        upstream = seeded(scrubbed)
        work.git("push", upstream.url, "main:refs/heads/other")
        fork = upstream.fork()
        # A replica that takes its first two entries at once has no loose ref.
        fork.settle()
        push_commit(fork, work)
        member, repairs = fork.directories()[victim.name], victim.log_text().count("replica repaired")
        DAMAGE[damage](member, disks.pool_directories(fork)[victim.name])
        wait_for(
            lambda: victim.log_text().count("replica repaired") > repairs and is_sound(member), "the repair"
        )
        fork.fsck()
    for repo in (fork, upstream):
        repo.delete()


@pytest.mark.parametrize("damage", ["an emptied packed-refs", "an emptied loose ref", "a deleted pack"])
def test_a_checkpoint_does_not_take_a_damaged_replica_for_a_durable_one(unscrubbed, seeded, work, damage):
    victim = unscrubbed.nodes[0]
    repo = seeded(unscrubbed)
    repo.settle()
    with unscrubbed.failpoint("flushing", victim) as failpoint:
        push_commit(repo, work)
        failpoint.wait_reached()
        push_commit(repo, work)
        directory, repairs = repo.directories()[victim.name], victim.log_text().count("replica repaired")
        DAMAGE[damage](directory, None)
    wait_for(lambda: victim.log_text().count("replica repaired") > repairs, "the repair")
    repo.fsck()


def test_refs_that_are_read_from_disk_again_must_be_what_was_written(new_cluster, seeded):
    cluster = new_cluster(1, node_settings={"scrub_interval": "1h"})
    (node,), repo = cluster.nodes, seeded(cluster)
    (directory,) = repo.directories().values()
    for _ in range(5):
        cluster.create()

    def restart_and_checkpoint():
        node.stop()
        node.configure(checkpoint_entries=1)
        before = node.log_text().count("snapshot_seconds")
        node.start()
        wait_for(lambda: node.log_text().count("snapshot_seconds") > before, "a checkpoint")

    restart_and_checkpoint()
    # A node that starts from a snapshot of many replicas keeps the refs of only those that it is asked for.
    restart_and_checkpoint()
    with (directory / "packed-refs").open("ab") as refs:
        refs.write(b"\0" * 16)
    assert not is_sound(directory)
    assert [each["state"] for each in cluster.api("POST", f"{repo.route}/verify")["replicas"]] == ["repaired"]
    repo.fsck()


def test_the_scrub_outlives_a_directory_that_it_cannot_walk(scrubbed, seeded, tmp_path):
    scrubbed.expect_traceback("RecursionError")
    victim, broken, other = scrubbed.nodes[0], seeded(scrubbed), seeded(scrubbed)
    nest, directory = broken.directories()[victim.name] / "refs/nest", other.directories()[victim.name]
    subprocess.run(["mkdir", "-p", f"{tmp_path}/nest{'/n' * 1200}"], check=True)
    subprocess.run(["touch", f"{tmp_path}/nest/ref"], check=True)
    with scrubbed.failpoint(f"apply-{broken.id}", victim) as repair, scrubbed.failpoint("flushing", victim):
        try:
            (tmp_path / "nest").rename(nest)
            repair.wait_reached()
            (directory / "HEAD").write_bytes(b"")
            wait_for(lambda: is_sound(directory), "the other's repair")
        finally:
            subprocess.run(["rm", "-rf", nest], check=True)
    for repo in (broken, other):
        repo.fsck()
        repo.delete()
    scrubbed.check()


def test_every_link_to_a_bad_file_is_repaired(scrubbed, seeded):
    repo = seeded(scrubbed, visibility="private")
    directories = [each.directories()["node-2"] for each in (repo, repo.fork())]
    assert disks.pack_inodes(directories[0]) == disks.pack_inodes(directories[1])
    disks.flip_a_byte(files(directories[0], "pack")[0])
    wait_for(lambda: all(map(is_sound, directories)), "both to be repaired")


def test_verify_repairs_at_once_and_says_what_it_cannot(new_cluster, seeded, tmp_path):
    cluster = new_cluster(node_settings={"scrub_interval": "1h"})
    repo = seeded(cluster)

    def verify():
        return {
            each["storage"]: each["state"] for each in cluster.api("POST", f"{repo.route}/verify")["replicas"]
        }

    directories = repo.directories()
    disks.flip_a_byte(files(directories["node-2"], "pack")[0])
    assert verify() == {"node-1": "sound", "node-2": "repaired", "node-3": "sound"}
    repo.fsck()

    # Git reads the commit in order to serve a clone. Another replica takes over, and this one is checked.
    repo.clone(tmp_path / "first")
    (server,) = (node for node in cluster.nodes if Direct(cluster, node).status().load.cache_misses)
    disks.flip_a_byte(files(directories[server.name], "pack")[0], at=40)
    # The same request goes to the same node, which has no answer for the new generation.
    repo.update(quota=1 << 40)
    repo.settle()
    repo.clone(tmp_path / "second")
    wait_for(lambda: is_sound(directories[server.name]), "the repair")

    for directory in directories.values():
        disks.flip_a_byte(files(directory, "pack")[0])
    assert set(verify().values()) == {"damaged"}


def test_a_wiped_node_is_a_new_storage_and_gets_everything_back(new_cluster, seeded, work):
    cluster = new_cluster()
    upstream, alone = seeded(cluster), cluster.create()
    fork, victim = upstream.fork(), cluster.nodes[0]
    old_id = victim.storage_id
    victim.kill()
    shutil.rmtree(victim.data_dir)
    victim.start()
    assert victim.storage_id != old_id
    push_commit(fork, work)
    wait_for(lambda: len(disks.replica_directories(victim)) == 4, "the node to be filled again")
    disks.wait_until_disks_match_the_catalog(cluster)
    assert not (victim.data_dir / "sets/1").exists()
    cluster.nodes[1].kill()
    for repo in (upstream, fork, alone):
        push_commit(repo, work)
        repo.fsck()


def test_a_node_that_stays_dead_is_replaced_by_a_spare(new_cluster, seeded, work):
    cluster = new_cluster(4, router_settings={"repair_after": "2s"})
    repo = seeded(cluster)
    victim = repo.nodes()[0]
    # At level 1 a set keeps no history, so nobody could vouch for the victim's copy.
    wait_for(lambda: Direct(cluster, victim).status().sets[0].level > 1, "the set's format level to rise")
    push_commit(repo, work)
    repo.settle()
    victim.kill()
    survivors = names(node for node in cluster.nodes if node is not victim)
    wait_for(lambda: repo.info()["storages"] == survivors, "the spare to take its place")
    repo.fsck()
    victim.start()
    wait_for(lambda: not list(victim.data_dir.glob("sets/*")), "the node to drop its retired set")
    assert not list(victim.data_dir.rglob("*.git"))


def test_a_node_low_on_disk_takes_no_new_data_but_serves_reads_and_deletes(
    new_cluster, seeded, work, tmp_path
):
    cluster = new_cluster()
    repo = seeded(cluster)
    work.git("push", repo.url, "main:refs/heads/old")

    def run_low(node):
        node.stop()
        node.configure(min_free_space="1000000TB")
        node.start()
        wait_for(lambda: storages(cluster)[node.name]["low_on_disk"], "the node to report it")

    low = cluster.nodes[0]
    earlier = len(low.log_text())
    run_low(low)
    offer = TransferLeadership(route_to(repo).set_id, low.storage_id)

    def has_led():
        """An offer lapses if its heir is not connected and up to date within a second."""
        if f"leader={low.storage_id}" in low.log_text()[earlier:]:
            return True
        Direct(cluster, cluster.leader_of(repo)).call(calls.TRANSFER_LEADERSHIP, offer)
        return False

    wait_for(has_led, "it to have led")
    wait_for(
        lambda: Direct(cluster, low).status().sets[0].leader not in (None, low.storage_id),
        "it to give up the lead",
    )
    push_commit(repo, work)

    for node in cluster.nodes[1:]:
        run_low(node)
    work.commit(data=os.urandom(300_000))
    assert "is low on disk" in work.try_git("push", repo.url, "main").stderr.decode()
    assert cluster.request("POST", f"{repo.route}/forks", {"path": "no/room"})[0] == 507
    repo.clone(tmp_path / "copy")
    work.git("push", repo.url, ":old")
    repo.delete()
