"""The state machine's rules for LFS indexes."""

import pytest

from millpond.cluster.state import entries as e
from millpond.cluster.state.records import File, LfsIndex
from tests.state.log import PRECONDITION_FAILED, Log


def index(name, size=10):
    return LfsIndex(File(name, 57), 1, size, 0)


def add(log, repository_id, *args):
    return e.AddLfs(repository_id, log[repository_id].pruned_at, index(*args))


@pytest.fixture
def log():
    """1 and its fork 2, whose pool 102 has an index."""
    log = Log()
    log.create(1)
    log.apply(add(log, 1, "pooled"))
    log.apply(log.fork(2, 1))
    assert (log[1].lfs, log[2].lfs, log[102].lfs) == ((), (), (index("pooled"),))
    return log


def test_a_renewal_and_a_prune_cannot_overtake_each_other(log):
    def prune():
        return e.PruneLfs(102, (), {n: log[n].generation for n in (1, 2, 102)})

    early = prune()
    log.apply(add(log, 2, "renewal", 0))
    assert log.apply(early) == PRECONDITION_FAILED

    late = add(log, 1, "renewal", 0)
    assert log.apply(prune()).error is None
    assert log.apply(late) == PRECONDITION_FAILED


def test_a_merge_of_indexes_that_went_to_the_pool_has_no_effect(log):
    for name in "ab":
        log.apply(add(log, 1, name))
    merge = e.MergeLfs(1, tuple(each.file for each in log[1].lfs), index("ab"))
    log.apply(e.AddToPool(1))
    assert (log.apply(merge), log[1].lfs, log[102].lfs_size) == (PRECONDITION_FAILED, (), 30)


def test_a_repository_cannot_turn_public_with_its_private_indexes(log):
    log.create(3, "private")
    log.apply(add(log, 3, "secret"))
    contents = e.Contents(log[3].generation, ())
    assert log.apply(e.ConfigureRepository(3, visibility="public", contents=contents)) == PRECONDITION_FAILED
    log.apply(log.fork(4, 3, packs=()))
    assert log[4].lfs == ()


def test_a_quota_counts_the_pool_and_never_refuses_a_renewal(log):
    log.apply(e.ConfigureRepository(1, quota=5))
    assert "past its quota" in log.apply(add(log, 1, "more", 1)).error.message
    assert log.apply(add(log, 1, "renewal", 0)).error is None
