"""Turns the target of a move into a storage set of the catalog, which it adds if need be."""

from collections.abc import Collection

from millpond.router.catalog import storages
from millpond.router.catalog.database import Connection
from millpond.router.placement.parallel import Target


class TargetSets:
    """For the targets of one plan. A target keeps its set while that lives, and no two targets share one."""

    def __init__(self, known_sets: Collection[int] = ()) -> None:
        """`known_sets` are those that the plan has taken into account, and so cannot be its new ones."""
        self._taken = set(known_sets)
        self._set_ids: dict[Target, int] = {}

    async def set_for(self, target: Target, transaction: Connection) -> int:
        """The set cannot be retired during the transaction."""
        live = await storages.sets_of(transaction, *target.shape)
        if (set_id := self._set_ids.get(target, target.set_id)) is None or set_id not in live:
            # One that was added since the plan was made will do, and keeps the sets within their limit.
            unclaimed = [each for each in live if each not in self._taken]
            set_id = unclaimed[0] if unclaimed else await storages.add_set(transaction, *target.shape)
            self._set_ids[target] = set_id
            self._taken.add(set_id)
        return set_id
