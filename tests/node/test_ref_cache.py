"""Which ref tables are freed."""

from millpond.node.replicas import ref_cache
from millpond.node.replicas.ref_cache import RefCache


class Table:
    def __init__(self, cache):
        self._cache, self.is_held = cache, True

    def forget_refs(self):
        self.is_held = False
        self._cache.release(self)


def test_past_the_budget_the_least_recently_used_go_once_they_are_idle(monkeypatch):
    cache = RefCache()
    tables = [Table(cache) for _ in range(3)]
    for table in [*tables, tables[0]]:
        cache.use(table, 90_000)
    cache.trim()
    assert [table.is_held for table in tables] == [True, True, True]
    monkeypatch.setattr(ref_cache, "_IN_USE_FOR", 0)
    cache.trim()
    cache.trim()
    assert [table.is_held for table in tables] == [True, False, True]
