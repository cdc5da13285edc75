"""Format levels: what each one adds to the log, and which one a value needs.

A storage set writes nothing above its level. An entry raises the level once all members can read the new one.

    1   everything in the first release
    2   the level itself, and the history of terms in a snapshot
    3   families and their layers, pool prunes, purges and blocked objects
    4   mirrors, `accept_faults`, and default branches that are yet to be pushed
    5   Git LFS objects and locks
    6   hidden and reserved refs, push rules, pre-receive checks and the trash
"""

from functools import cache

import msgspec

from millpond.cluster.state import entries as e
from millpond.cluster.state.export import Objects
from millpond.cluster.state.machine import Snapshot
from millpond.cluster.state.records import LfsIndex, Repository, Rules, SealedPreReceive, StoredPushRules
from millpond.cluster.state.term_history import Term
from millpond.cluster.version import OLDEST_LEVEL

ADDED: dict[type | tuple[type, str], int] = {
    e.RaiseLevel: 2,
    Term: 2,
    (Snapshot, "level"): 2,
    (Snapshot, "history"): 2,
    e.LeaveFamily: 3,
    e.PrunePool: 3,
    e.Purge: 3,
    e.RepackLayers: 3,
    e.Replacement: 3,
    e.Unblock: 3,
    (e.ForkRepository, "spare_family"): 3,
    (e.InstallRepository, "blocked"): 3,
    (e.InstallRepository, "family"): 3,
    (e.InstallRepository, "pool_pruned_at"): 3,
    (e.JoinNetwork, "blocked"): 3,
    (e.JoinNetwork, "generation"): 3,
    (Repository, "blocked"): 3,
    (Repository, "family"): 3,
    e.ChangeSyncSource: 4,
    (e.ConfigureRepository, "accept_faults"): 4,
    (e.ConfigureRepository, "awaits_head"): 4,
    (e.ConfigureRepository, "forgets_sync_source"): 4,
    (e.ConfigureRepository, "sync_interval"): 4,
    (e.ConfigureRepository, "sync_source"): 4,
    (e.CreateRepository, "accept_faults"): 4,
    (e.CreateRepository, "awaits_head"): 4,
    (e.InstallRepository, "accept_faults"): 4,
    (e.InstallRepository, "accepts_promised_faults"): 4,
    (e.InstallRepository, "awaited_head"): 4,
    (e.InstallRepository, "sync_interval"): 4,
    (e.InstallRepository, "sync_source"): 4,
    (Repository, "accept_faults"): 4,
    (Repository, "accepts_promised_faults"): 4,
    (Repository, "awaited_head"): 4,
    (Repository, "sync_interval"): 4,
    (Repository, "sync_source"): 4,
    e.AddLfs: 5,
    e.ConfigureWithLfs: 5,
    e.MergeLfs: 5,
    e.PruneLfs: 5,
    e.SetLfsLocks: 5,
    LfsIndex: 5,
    (e.CatchUp, "lfs"): 5,
    (e.Contents, "lfs"): 5,
    (e.Contents, "lfs_required_until"): 5,
    (e.ForkRepository, "lfs"): 5,
    (e.InstallRepository, "require_lfs_objects"): 5,
    (e.Purge, "lfs"): 5,
    (e.Push, "lfs"): 5,
    (Objects, "lfs"): 5,
    (Repository, "lfs"): 5,
    (Repository, "lfs_locks"): 5,
    (Repository, "lfs_required_until"): 5,
    (Repository, "require_lfs_objects"): 5,
    e.ConfigureWithRules: 6,
    e.ResealPreReceive: 6,
    SealedPreReceive: 6,
    StoredPushRules: 6,
    Rules: 6,
    (e.InstallRepository, "rules"): 6,
    (e.PushOutcome, "notice"): 6,
    (Repository, "rules"): 6,
}
"""Every stored type, and every field of an older type, that came after level 1.

A field that has its default is not stored, so it needs no level.
"""


def level_of(value: object) -> int:
    """The lowest format level at which the value can be stored."""
    level = OLDEST_LEVEL
    if isinstance(value, msgspec.Struct):
        kind = type(value)
        level = ADDED.get(kind, level)
        for name, default in _fields(kind):
            field = getattr(value, name)
            # A struct is stored unless it is the very object that is the default.
            if field is not default if isinstance(default, msgspec.Struct) else field != default:
                level = max(level, ADDED.get((kind, name), level), level_of(field))
    elif isinstance(value, tuple | list | frozenset | dict):
        level = max(map(level_of, value.values() if isinstance(value, dict) else value), default=level)
    return level


@cache
def _fields(kind: type[msgspec.Struct]) -> list[tuple[str, object]]:
    return [
        (each.name, each.default if each.default_factory is msgspec.NODEFAULT else each.default_factory())
        for each in msgspec.structs.fields(kind)
    ]
