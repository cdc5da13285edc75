"""Which ref tables are freed."""

from millpond.node.replicas import ref_cache
from millpond.node.replicas.ref_cache import RefCache


class Table:
    def __init__(self, memory):
        self._memory, self.is_held = memory, True

    def forget_refs(self):
        self.is_held = False
        self._memory.release(self)


def test_past_the_budget_the_least_recently_used_go_once_they_are_idle(monkeypatch):
    memory = RefCache()
    tables = [Table(memory) for _ in range(3)]
    for table in [*tables, tables[0]]:
        memory.use(table, 90_000)
    memory.trim()
    assert [table.is_held for table in tables] == [True, True, True]
    monkeypatch.setattr(ref_cache, "_IN_USE_FOR", 0)
    memory.trim()
    memory.trim()
    assert [table.is_held for table in tables] == [True, False, True]
