"""Which ref tables are freed."""

import pytest

from millpond.node.replicas import ref_cache
from millpond.node.replicas.ref_cache import RefCache
from tests.router.clock import Clock


class Table:
    def __init__(self, cache):
        self._cache, self.is_held, self.is_busy = cache, True, False

    def forget_refs(self):
        if not self.is_busy:
            self.is_held = False
            self._cache.release(self)


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(ref_cache, "time", clock := Clock())
    return clock


def test_past_the_budget_the_least_recently_used_go_once_they_are_idle(clock):
    cache = RefCache()
    tables = [Table(cache) for _ in range(3)]
    for table in [*tables, tables[0]]:
        cache.use(table, 90_000)
    clock.now += 119
    cache.trim()
    assert [table.is_held for table in tables] == [True, True, True]
    clock.now += 1
    cache.trim()
    cache.trim()
    assert [table.is_held for table in tables] == [True, False, True]


def test_a_burst_of_small_tables_is_cut_to_the_budget_within_seconds(clock):
    cache = RefCache()
    large, *small = (Table(cache) for _ in range(1001))
    cache.use(large, 99_995)
    for table in small:
        cache.use(table, 395)
    cache.trim()
    assert all(table.is_held for table in small)
    clock.now += 3
    cache.trim()
    assert large.is_held
    assert [table.is_held for table in small] == [False] * 750 + [True] * 250


def test_a_table_that_cannot_be_freed_yet_does_not_keep_newer_ones(clock):
    cache = RefCache()
    tables = [Table(cache) for _ in range(3)]
    for table in tables:
        cache.use(table, 90_000)
    tables[0].is_busy = True
    clock.now += 120
    cache.trim()
    assert [table.is_held for table in tables] == [True, False, True]
