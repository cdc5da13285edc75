"""An upload that was acknowledged is as safe as a push."""

import http.client
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from random import Random
from urllib.parse import urlsplit

import pytest

from millpond.node.storage.disk import MANY_TO_SYNC
from tests.harness import disks
from tests.harness.lfs import Lfs, LfsWork, copies_on_disk, oid_of, push_objects
from tests.harness.power_cut import FATES, Mains
from tests.harness.processes import peak_memory
from tests.harness.waiting import wait_for
from tests.moves.steps import elsewhere

MIB = 2**20
SIZES = (100, 300_000)


@pytest.fixture(scope="module")
def lasting_cluster(running_cluster):
    # A request that had to wait for the election timeout would fail.
    with running_cluster(node_settings={"checkpoint_entries": 20, "election_timeout": "1h"}) as cluster:
        yield cluster


def stored(node, data):
    return [
        path for path in node.data_dir.glob(f"sets/*/lfs/files/*/{oid_of(data)}") if path.read_bytes() == data
    ]


def test_killing_each_node_in_turn_fails_no_upload_and_loses_none(own, tmp_path):
    repo, work, done = own.create(), LfsWork.init(tmp_path / "work"), threading.Event()
    by_hand, by_client = [], []

    def upload_with_no_retry(size):
        while not done.is_set():
            by_hand.extend(Lfs(repo).upload(os.urandom(size)))

    def push_with_git_lfs():
        while not done.is_set():
            work.commit(f"{len(by_client)}.bin", data := os.urandom(SIZES[len(by_client) % 2]))
            work.git("push", repo.url, "main")
            by_client.append(data)

    with ThreadPoolExecutor(3) as threads:
        running = [
            threads.submit(push_with_git_lfs),
            *(threads.submit(upload_with_no_retry, n) for n in SIZES),
        ]

        def wait_for_more():
            goal = len(by_hand) + 5
            wait_for(lambda: len(by_hand) >= goal or any(each.done() for each in running), "more uploads")

        try:
            for node in [*own.nodes, None]:
                wait_for_more()
                (victim := node or own.leader_of(repo)).kill()
                wait_for_more()
                victim.start()
        finally:
            done.set()
        for each in running:
            each.result()

    repo.settle()
    assert by_client
    wait_for(
        lambda: all(stored(node, data) for data in by_hand + by_client for node in own.nodes), "3 copies"
    )
    assert repo.info()["lfs_objects"] == len(by_hand + by_client)
    disks.wait_until_nothing_is_in_transit(own)


@pytest.mark.parametrize("point", ["lfs-staged", "lfs-committed"])
def test_an_upload_outlives_its_leader_and_is_counted_once(own, point):
    lfs, data = Lfs(own.create()), os.urandom(3 * MIB)
    with ThreadPoolExecutor(1) as thread:
        with own.failpoint(point) as failpoint:
            upload = thread.submit(lfs.upload, data)
            own.node(failpoint.wait_reached()).kill()
        assert upload.result()
    assert (lfs.can_read(data), lfs.repo.info()["lfs_size"]) == (True, len(data))


def test_an_upload_is_not_acknowledged_without_a_majority(new_cluster):
    cluster = new_cluster()
    lfs = Lfs(cluster.create())
    lfs.upload(b"while all are up")
    for node in [node for node in cluster.nodes if node is not cluster.leader_of(lfs.repo)]:
        node.kill()

    def put(data):
        return lfs.request("PUT", f"objects/{oid_of(data)}/{len(data)}", data)

    with ThreadPoolExecutor(2) as threads:
        answers = list(threads.map(put, map(os.urandom, SIZES)))

    assert [(each.status, "cannot take writes" in each.json["message"]) for each in answers] == [
        (503, True)
    ] * 2


def test_a_large_object_streams_and_its_download_outlives_the_node_that_sends_it(own):
    lfs, data = Lfs(own.create()), os.urandom(96 * MIB)
    before = [peak_memory(daemon) for daemon in own.daemons]
    lfs.upload(data)
    lfs.repo.settle()
    oid = oid_of(data)
    url = urlsplit(f"{lfs.repo.anonymous_url}/info/lfs/objects/{oid}")

    def is_sending(node):
        return any(oid in os.path.realpath(each) for each in Path(f"/proc/{node.pid}/fd").iterdir())

    with closing(http.client.HTTPConnection(url.hostname, url.port)) as connection:
        connection.request("GET", url.path, headers={"Authorization": f"Bearer {own.token}"})
        response = connection.getresponse()
        start = response.read(MIB)
        assert (
            max(peak_memory(daemon) - was for daemon, was in zip(own.daemons, before, strict=True)) < 32 * MIB
        )
        for node in [node for node in own.nodes if is_sending(node)][:1] or pytest.fail("no node is sending"):
            node.kill()
        assert oid_of(start + response.read()) == oid
    lfs.repo.delete()


def test_a_node_that_was_down_past_a_checkpoint_copies_the_objects(own):
    lfs, contents = Lfs(own.create()), [os.urandom(size) for size in (*SIZES, *[10] * 25)]
    node = next(node for node in own.nodes if node is not own.leader_of(lfs.repo))
    leader = own.leader_of(lfs.repo)
    node.kill()
    checkpoints = leader.log_text().count("] checkpoint ")
    lfs.upload(*contents)
    wait_for(lambda: leader.log_text().count("] checkpoint ") > checkpoints, "a checkpoint")

    node.start()
    lfs.repo.settle()

    assert all(stored(node, data) for data in contents)


def test_a_burst_of_small_uploads_shares_entries_and_each_has_its_own_outcome(own):
    lfs, contents = Lfs(own.create()), [os.urandom(50) for _ in range(300)]
    sent = {data: data if number % 10 else data[::-1] for number, data in enumerate(contents)}
    sound = [data for data in contents if sent[data] == data]

    def put(data):
        return lfs.request("PUT", f"objects/{oid_of(data)}/50", sent[data]).status

    with ThreadPoolExecutor(16) as threads:
        assert list(threads.map(put, contents)) == [200 if data in sound else 400 for data in contents]

    assert lfs.can_read(sound[-1]) and not lfs.can_read(contents[0])
    assert lfs.repo.info()["lfs_objects"] == len(sound) > lfs.repo.settle()[0]["generation"]
    wait_for(lambda: all(stored(node, data) for node in own.nodes for data in sound), "3 copies")


def test_a_public_fork_keeps_indexes_that_its_parent_merges_away_meanwhile(own, work):
    parent, data = own.create(), os.urandom(100)
    push_objects(parent, work, {"a.bin": data})
    leader = own.leader_of(parent)
    (index,) = (path.name for path in parent.directories()[leader.name].glob("objects/info/lfs-*"))

    def upload_until_the_index_is_gone():
        Lfs(parent).upload(*(os.urandom(10) for _ in range(10)))
        return not list(leader.data_dir.glob(f"sets/*/files/*/{index.removeprefix('lfs-')}"))

    with ThreadPoolExecutor(1) as thread:
        with own.failpoint("fork-checked") as failpoint:
            forking = thread.submit(parent.fork, visibility="public")
            failpoint.wait_reached()
            wait_for(upload_until_the_index_is_gone, "a merge and a checkpoint")
        fork = forking.result()

    fork.settle()
    assert Lfs(fork).can_read(data)


def test_git_goes_on_when_the_only_node_with_an_object_is_down(own, work):
    repo, data = own.create(), os.urandom(300_000)
    work.commit()
    leader = own.leader_of(repo)
    behind, other = (node for node in own.nodes if node is not leader)
    behind.kill()
    Lfs(repo).upload(data)
    wait_for(lambda: stored(leader, data) and not disks.files_in_transit(leader), "the stage to end")
    stored(leader, data)[0].unlink()
    other.kill()

    behind.start()
    work.git("push", repo.url, "main")

    wait_for(lambda: "an LFS object may be lost" in behind.log_text(), "the node to go on without it")
    other.start()
    repo.settle()
    own.api("POST", f"{repo.route}/verify")
    assert all(stored(node, data) for node in own.nodes)


def test_a_verification_repairs_damaged_and_missing_objects(own):
    lfs, (damaged, missing) = Lfs(own.create()), map(os.urandom, SIZES)
    lfs.upload(damaged, missing)
    lfs.repo.settle()
    disks.flip_a_byte(*stored(own.nodes[0], damaged))
    stored(own.nodes[1], missing)[0].unlink()

    report = str(own.api("POST", f"{lfs.repo.route}/verify"))

    assert f"{oid_of(damaged)} does not match" in report and f"{oid_of(missing)} is missing" in report
    assert all(stored(node, data) for node in own.nodes for data in (damaged, missing))


def test_an_object_that_every_node_has_lost_stops_nothing_else_and_can_be_uploaded_again(own, work):
    lfs, (lost, sound) = Lfs(own.create()), map(os.urandom, (300_000, 300_000))
    push_objects(lfs.repo, work, {"lost": lost, "sound": sound})
    disks.wait_until_nothing_is_in_transit(own)
    lfs.repo.settle()
    for name in copies_on_disk(own, lost):
        Path(name).unlink()
    for node in own.nodes:
        node.stop()
        node.start()
        lfs.repo.settle()

    assert lfs.can_read(sound)
    answer = lfs.request("GET", f"objects/{oid_of(lost)}")
    assert (answer.status, "lost" in answer.json["message"]) == (410, True), answer
    assert lfs.upload(lost) and lfs.can_read(lost)


@pytest.mark.parametrize("fate", FATES)
def test_a_lone_node_keeps_its_objects_and_locks_through_a_power_cut(new_cluster, fate):
    cluster = new_cluster(1, {"checkpoint_entries": 6})
    mains, (node,) = Mains(cluster.nodes[0]), cluster.nodes
    cluster.wait_until_ready()
    lfs, contents = Lfs(cluster.create()), [os.urandom(size) for size in SIZES * 5]
    lfs.upload(*contents[:-2])
    wait_for(lambda: "] checkpoint " in node.log_text(), "a checkpoint")
    lfs.upload(*contents[-2:])
    lock = lfs.request("POST", "locks", {"path": "a"}).json["lock"]

    mains.cut(fate, Random(1))
    mains.switch_on()
    cluster.wait_until_ready()

    assert all(map(lfs.can_read, contents))
    assert lfs.request("GET", "locks").json == {"locks": [lock]}


def test_a_burst_of_small_uploads_survives_a_power_cut_before_and_after_its_checkpoint(new_cluster):
    cluster = new_cluster(1, {"checkpoint_interval": "1h", "checkpoint_bytes": "1MiB"})
    mains, (node,) = Mains(cluster.nodes[0]), cluster.nodes
    cluster.wait_until_ready()
    lfs, contents = Lfs(cluster.create()), [os.urandom(3500) for _ in range(MANY_TO_SYNC + 100)]

    def upload(some):
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(lambda at: lfs.upload(*some[at::8]), range(8)))

    upload(contents[:-60])
    wait_for(lambda: "] checkpoint " in node.log_text(), "a checkpoint")
    upload(contents[-60:])
    mains.cut("nothing unsynced survives", Random(1))
    mains.switch_on()
    cluster.wait_until_ready()

    assert all(lfs.request("GET", f"objects/{oid_of(data)}").body == data for data in contents)


def test_the_scrub_repairs_unasked_and_a_full_disk_is_named(new_cluster, tmp_path):
    free = shutil.disk_usage(tmp_path).total
    cluster = new_cluster(
        node_settings={"scrub_interval": "100ms"}, router_settings={"max_push_size": 4 * free}
    )
    lfs, data, node = Lfs(cluster.create()), os.urandom(300_000), cluster.nodes[0]
    lfs.upload(data)
    lfs.repo.settle()

    disks.flip_a_byte(*stored(node, data))
    wait_for(lambda: "LFS object repaired" in node.log_text(), "the repair")
    assert stored(node, data)

    refused = lfs.request("PUT", f"objects/{'a' * 64}/{2 * free}", data)
    assert (refused.status, "low on disk" in refused.json["message"]) == (507, True), refused


def test_a_move_takes_objects_and_locks_along_and_frees_the_old_disks(new_cluster, work):
    cluster = new_cluster(4)
    upstream, (pooled, own, during) = cluster.create(visibility="public"), map(os.urandom, (*SIZES, 20 * MIB))
    push_objects(upstream, work, {"pooled": pooled})
    fork = upstream.fork()
    Lfs(fork).upload(own)
    lock = Lfs(fork).request("POST", "locks", {"path": "a"}).json["lock"]
    targets = [*elsewhere(upstream), upstream.nodes()[1]]
    (left,) = set(cluster.nodes) - set(targets)

    with cluster.failpoint("move-copied") as failpoint:
        job = upstream.begin_move(*targets)
        failpoint.wait_reached()
        Lfs(fork).upload(during)
    cluster.finish(job)

    fork.settle()
    assert all(stored(node, data) for node in targets for data in (pooled, own, during))
    assert all(map(Lfs(fork).can_read, (pooled, own, during))) and not Lfs(upstream).can_read(own)
    assert Lfs(fork).request("GET", "locks").json == {"locks": [lock]}
    wait_for(lambda: not any(stored(left, data) for data in (pooled, own, during)), "the old copies to go")
