"""Identical fetches share one git process, and nothing else does."""

import os
from concurrent.futures import ThreadPoolExecutor

from tests.harness.waiting import wait_for
from tests.harness.wire import Direct


def loads(cluster):
    return [Direct(cluster, node).status().load for node in cluster.nodes]


def misses(cluster):
    return sum(load.cache_misses for load in loads(cluster))


def test_identical_clones_are_packed_once(cluster, work, tmp_path):
    repo, commit = cluster.create(), work.commit(data=os.urandom(2 << 20))
    work.git("push", repo.url, "main")
    repo.settle()
    before = misses(cluster)
    with ThreadPoolExecutor(4) as threads, cluster.gate("view-opened"):
        clones = [threads.submit(repo.clone, tmp_path / f"clone-{n}") for n in range(4)]
        wait_for(lambda: sum(load.fetches for load in loads(cluster)) == 4, "all clones to arrive")
    assert [clone.result().git("rev-parse", "HEAD") for clone in clones] == [commit] * 4
    assert repo.clone(tmp_path / "later").git("rev-parse", "HEAD") == commit
    assert misses(cluster) == before + 1


def test_the_same_request_to_another_repository_is_not_answered_from_the_cache(cluster, work):
    secret, other, commit = cluster.create(), cluster.create(), work.commit()
    work.git("push", secret.url, "main")
    work.git("checkout", "--quiet", "--orphan", "unrelated")
    work.commit()
    work.git("push", other.url, "unrelated")
    assert secret.can_fetch(commit)
    assert not other.can_fetch(commit)


def test_a_pruned_object_is_gone_from_the_cache_too(cluster, work):
    repo, kept, secret = cluster.create(), work.commit(), work.commit(data=os.urandom(100_000))
    work.git("push", repo.url, "main")
    work.git("push", "--force", repo.url, f"{kept}:main")
    assert repo.can_fetch(secret)
    cached = sum(load.cache_bytes for load in loads(cluster))
    repo.optimize(prune=True)
    assert not repo.can_fetch(secret)
    wait_for(lambda: sum(load.cache_bytes for load in loads(cluster)) <= cached - 100_000, "it to be freed")
