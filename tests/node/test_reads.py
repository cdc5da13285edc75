"""Every replica answers as if there were only one."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.cluster.errors import ReplicaBehind, StaleRoute, Unavailable
from millpond.cluster.git import pktline
from millpond.cluster.rpc import calls
from tests.harness.wire import ZERO, Direct, pack_of, route_to
from tests.node.steps import first_answer


def followers(cluster, repo):
    return [node for node in cluster.nodes if node is not cluster.leader_of(repo)]


def test_every_replica_shows_a_push_the_moment_it_is_acknowledged(cluster, work):
    repo = cluster.create()
    route = route_to(repo)
    for turn in range(15):
        commit = work.commit()
        work.git("push", repo.url, "main")
        assert first_answer(cluster, cluster.nodes[turn % 3], route) == {"refs/heads/main": commit}


def test_a_replica_whose_disk_lags_does_not_answer_and_the_router_asks_another(cluster, work):
    repo, other = cluster.create(), cluster.create()
    repo.settle()
    slow = followers(cluster, repo)[0]
    with cluster.failpoint(f"apply-{repo.id}", slow):
        commit = work.commit()
        work.git("push", repo.url, "main")
        work.git("push", other.url, "main")
        with pytest.raises(ReplicaBehind):
            Direct(cluster, slow).refs(route_to(repo))
        assert repo.refs() == first_answer(cluster, slow, route_to(other)) == {"refs/heads/main": commit}
    repo.fsck()


def test_a_leader_without_its_majority_answers_no_read(new_cluster):
    cluster = new_cluster()
    repo = cluster.create()
    leader, route = cluster.leader_of(repo), route_to(repo)
    assert first_answer(cluster, leader, route) == {}
    for node in followers(cluster, repo):
        node.pause()
    with pytest.raises(Unavailable):
        Direct(cluster, leader).refs(route)


def test_a_reader_sees_all_of_a_transaction_or_none(cluster, work):
    repo, done = cluster.create(), threading.Event()
    route, branches = route_to(repo), [f"refs/heads/b{n}" for n in range(40)]

    def read(node):
        seen = set()
        while not done.is_set():
            refs = first_answer(cluster, node, route)
            assert refs == {} or (len(refs), len(set(refs.values()))) == (len(branches), 1)
            seen.update(refs.values())
        return seen

    with ThreadPoolExecutor(3) as threads:
        readers = [threads.submit(read, node) for node in cluster.nodes]
        try:
            for _ in range(12):
                work.commit()
                work.git("push", "--atomic", repo.url, *(f"main:{name}" for name in branches))
        finally:
            done.set()
        assert all(len(reader.result()) > 1 for reader in readers)


@pytest.mark.parametrize("stale", [{"path": "another/name"}, {"epoch": 7}, {"anonymous": True}])
def test_a_stale_route_is_refused(cluster, work, stale):
    repo = cluster.create()
    leader, commit = Direct(cluster, cluster.leader_of(repo)), work.commit()
    with pytest.raises(StaleRoute):
        leader.refs(route_to(repo, **stale))
    with pytest.raises(StaleRoute):
        leader.push(route_to(repo, **stale), [(ZERO, commit, "refs/heads/main")], pack_of(work, commit))


def test_a_repeated_push_gets_its_first_result_and_is_not_applied_again(cluster, work):
    repo = cluster.create()
    leader, commit = Direct(cluster, cluster.leader_of(repo)), work.commit(data=os.urandom(200_000))
    push = (route_to(repo), [(ZERO, commit, "refs/tags/once")], pack_of(work, commit))
    assert leader.push(*push) == ["unpack ok", "ok refs/tags/once"]
    work.git("push", repo.url, ":refs/tags/once")
    assert leader.push(*push) == ["unpack ok", "ok refs/tags/once"]
    assert repo.refs() == {}


def test_a_refusal_is_as_final_as_a_success(cluster, work):
    repo = cluster.create()
    leader, commit, route = Direct(cluster, cluster.leader_of(repo)), work.commit(), route_to(repo)
    refused = leader.push(route, [(ZERO, commit, "refs/heads/main")], pack_of(work, commit)[:-5])
    assert leader.push(route, [(ZERO, commit, "refs/heads/main")], pack_of(work, commit)) == refused
    assert repo.refs() == {}


def test_a_listing_with_more_prefixes_than_are_worth_reading_gets_every_ref(cluster, work):
    repo = cluster.create()
    work.commit()
    work.git("push", repo.url, "main")
    prefixes = b"".join(pktline.packet(b"ref-prefix refs/other/%d" % n) for n in range(5000))
    request = pktline.packet(b"command=ls-refs\n") + pktline.DELIMITER + prefixes + pktline.FLUSH
    route = route_to(repo, protocol="version=2")
    repo.settle()
    assert b" refs/heads/main\n" in Direct(cluster, cluster.nodes[0]).stream(
        calls.UPLOAD_PACK, route, request
    )
