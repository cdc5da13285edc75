"""Identical fetches share one git process, and nothing else does."""

import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import pktline
from millpond.cluster.rpc import calls
from tests.harness.waiting import wait_for
from tests.harness.wire import Direct, route_to


def loads(cluster):
    return [Direct(cluster, node).status().load for node in cluster.nodes]


def misses(cluster):
    return sum(load.cache_misses for load in loads(cluster))


def test_identical_clones_are_packed_once(cluster, work, tmp_path):
    repo, commit = cluster.create(), work.commit(data=os.urandom(2 << 20))
    work.git("push", repo.url, "main")
    repo.settle()
    before = misses(cluster)
    with ThreadPoolExecutor(4) as threads, cluster.failpoint("view-opened"):
        clones = [threads.submit(repo.clone, tmp_path / f"clone-{n}") for n in range(4)]
        wait_for(lambda: sum(load.fetches for load in loads(cluster)) == 4, "all clones to arrive")
    assert [clone.result().git("rev-parse", "HEAD") for clone in clones] == [commit] * 4
    assert repo.clone(tmp_path / "later").git("rev-parse", "HEAD") == commit
    assert misses(cluster) == before + 1


def fetch(repo, commit, *capabilities, haves=()):
    """From one node, so that every request meets the same cache."""
    header = [b"command=fetch", b"object-format=sha1", *capabilities]
    arguments = [b"have " + oid for oid in haves] + [b"want " + commit.encode(), b"done"]
    body = pktline.DELIMITER.join(b"".join(map(pktline.packet, part)) for part in (header, arguments))
    repo.settle()
    node = Direct(repo.cluster, repo.cluster.nodes[0])
    return node.stream(calls.UPLOAD_PACK, route_to(repo, protocol="version=2"), body + pktline.FLUSH)


def test_the_same_request_to_another_repository_is_not_answered_from_the_cache(cluster, work):
    secret, other, commit = cluster.create(), cluster.create(), work.commit()
    work.git("push", secret.url, "main")
    work.git("checkout", "--quiet", "--orphan", "unrelated")
    work.commit()
    work.git("push", other.url, "unrelated")
    assert secret.info()["generation"] == other.info()["generation"]
    assert b"PACK" in fetch(secret, commit)
    assert b"not our ref" in fetch(other, commit)


def test_only_the_clients_version_may_differ_between_requests_that_share_an_answer(cluster, work):
    repo, commit = cluster.create(), work.commit()
    work.git("push", repo.url, "main")
    before = misses(cluster)
    assert fetch(repo, commit, b"agent=git/2.39") == fetch(repo, commit, b"agent=git/2.47")
    assert misses(cluster) == before + 1
    with pytest.raises(InvalidRequest, match="session-id"):
        fetch(repo, commit, b"session-id=1")


def test_a_request_too_long_for_memory_counts_to_its_end(cluster, work):
    repo, first, second = cluster.create(), work.commit(), work.commit()
    work.git("push", repo.url, "main")
    unknown = [b"%040d" % number for number in range(1, 40_000)]
    assert fetch(repo, first, haves=unknown) != fetch(repo, second, haves=unknown)
    assert b"PACK\0\0\0\2\0\0\0\3" in fetch(repo, second, haves=[*unknown, first.encode()])


def test_a_pruned_object_is_gone_from_the_cache_too(cluster, work):
    repo, kept, secret = cluster.create(), work.commit(), work.commit(data=os.urandom(100_000))
    work.git("push", repo.url, "main")
    work.git("push", "--force", repo.url, f"{kept}:main")
    assert repo.can_fetch(secret)
    cached = sum(load.cache_bytes for load in loads(cluster))
    repo.optimize(prune=True)
    assert not repo.can_fetch(secret)
    wait_for(lambda: sum(load.cache_bytes for load in loads(cluster)) <= cached - 100_000, "it to be freed")
