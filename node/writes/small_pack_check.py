"""Checks a small push against a repository: on the event loop if it needs only recently pushed objects."""

from collections import OrderedDict
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import Repository
from millpond.node.git.small_packs.check import CheckedPack, check
from millpond.node.git.small_packs.encoding import Object, OverBudget
from millpond.node.git.small_packs.hashing import NeedsGit
from millpond.node.git.small_packs.stored import StoredObjects
from millpond.node.replicas.applier import Version
from millpond.node.storage.files import FileStore

_RECENT_BYTES = 4 * 1024 * 1024
_COST_OF_AN_OBJECT = 400
_MAX_PACK_ON_LOOP = 16 * 1024
_BUDGET_ON_LOOP, _BUDGET_IN_THREAD = 64 * 1024, 1024 * 1024

_Scope = tuple[int, int, int]
"""A repository's id, epoch and `pruned_at`. While those stay the same, it loses no object."""


class _NotRecent(Exception):
    pass


@dataclass(frozen=True)
class _Recent:
    objects: OrderedDict[tuple[_Scope, bytes], Object]
    scope: _Scope

    def read(self, oid: bytes) -> Object:
        if found := self.objects.get((self.scope, oid)):
            return found
        raise _NotRecent

    def kind_of(self, oid: bytes) -> int:
        return self.read(oid).kind


class SmallPackCheck:
    """It remembers the objects of the last pushes, because the next push mostly builds on those."""

    def __init__(self, store: FileStore) -> None:
        self._store = store
        self._recent: OrderedDict[tuple[_Scope, bytes], Object] = OrderedDict()
        self._recent_bytes = 0

    async def check(
        self, version: Version, data: bytes, commits: Collection[bytes], max_object_size: int
    ) -> CheckedPack | None:
        """None if git must check it. `commits` are in hex, and must be commits."""
        record = version.record
        ids = [bytes.fromhex(oid.decode()) for oid in commits]
        run = partial(check, data, record.object_format, commits=ids, max_size=max_object_size)

        def from_disk() -> CheckedPack:
            packs = [*reversed(record.packs), *(version.pool.packs if version.pool else ())]
            with StoredObjects(self._store, packs, record.object_format) as stored:
                return run(stored, budget=_BUDGET_IN_THREAD)

        try:
            checked = None
            if len(data) <= _MAX_PACK_ON_LOOP:
                with suppress(_NotRecent, OverBudget):
                    checked = run(_Recent(self._recent, _scope_of(record)), budget=_BUDGET_ON_LOOP)
            checked = checked or await blocking(from_disk)
        except NeedsGit:
            return None
        if record.blocked and not {oid.hex() for oid in checked.objects}.isdisjoint(record.blocked):
            return None
        return checked

    def remember(self, record: Repository, stored: CheckedPack) -> None:
        """The log has accepted this pack, which was checked against this record."""
        scope = _scope_of(record)
        for oid, found in stored.objects.items():
            if self._recent.pop((scope, oid), None) is None:
                self._recent_bytes += len(found.data) + _COST_OF_AN_OBJECT
            self._recent[scope, oid] = found
        while self._recent_bytes > _RECENT_BYTES:
            self._recent_bytes -= len(self._recent.popitem(last=False)[1].data) + _COST_OF_AN_OBJECT

    def forget(self) -> None:
        self._recent.clear()
        self._recent_bytes = 0


def _scope_of(record: Repository) -> _Scope:
    return record.id, record.epoch, record.pruned_at
