"""Evens out the bytes on the open storages.

It decides between sets and only then picks groups, so the work of deciding does not grow with their number.
Every shift lowers the sum of the squared loads by a margin, which is why it ends.
"""

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass

from millpond.router.placement.model import PlacementModel
from millpond.router.placement.policy import Members

# All are fractions of the mean load.
AIM = 0.05
_LEAST_GAP = 0.04
_LEAST_GAIN = 0.01
_NEGLIGIBLE = 0.002


@dataclass(frozen=True)
class _Shift:
    """A proposal to move about `amount` bytes from one set to another."""

    source: Members
    target: Members
    amount: float
    limit: float
    """More than this would not fit, or would only turn the imbalance round."""
    cost: tuple[float, ...]


class Balancer:
    """Changes the model until each open storage is within AIM of the mean, or no shift would help.

    `_ranks_by_set` has, for each set that is wholly on open storages, the sorted ranks of the groups now on
    it.
    """

    def __init__(self, model: PlacementModel) -> None:
        self._model = model
        self._mean = model.load_of(model.open) / len(model.open)
        self._ranks_by_set = {
            members: ranks for members, ranks in model.ranks_by_set().items() if members.issubset(model.open)
        }

    def run(self) -> None:
        shifted = True
        while shifted:
            # Helping one storage can open a way for another that had none.
            shifted, waiting = False, list(self._model.open)
            while waiting and abs(self._excess(worst := max(waiting, key=self._distance))) > AIM * self._mean:
                if self._improve(worst):
                    shifted = True
                else:
                    waiting.remove(worst)

    def _excess(self, id: str) -> float:
        return self._model.load[id] - self._mean

    def _distance(self, id: str) -> float:
        return abs(self._excess(id))

    def _improve(self, storage_id: str) -> bool:
        shifts = [
            shift
            for source, target in self._candidates(storage_id)
            if (shift := self._weigh(storage_id, source, target))
        ]
        for shift in sorted(shifts, key=lambda shift: shift.cost):
            if spans := self._pick(shift):
                self._carry_out(shift, spans)
                return True
        return False

    def _candidates(self, storage_id: str) -> Iterator[tuple[Members, Members]]:
        """Pairs of sets for a move that takes bytes off a heavy storage, or brings them to a light one."""
        model, heavy = self._model, self._excess(storage_id) > 0
        receivers = [id for id in model.open if model.room[id] > _NEGLIGIBLE * self._mean]
        receivers.sort(key=lambda id: (model.crowding([id]), model.load[id]))
        if not heavy and storage_id not in receivers:
            return
        targets = [members for members in self._ranks_by_set if (storage_id in members) != heavy]
        for source in self._ranks_by_set:
            if (storage_id in source) != heavy:
                continue
            yield from ((source, target) for target in targets if len(target) == len(source))
            donors = [storage_id] if heavy else sorted(source, key=lambda id: (-model.load[id], id))
            recipients = [id for id in receivers if id not in source] if heavy else [storage_id]
            swaps = [source ^ {donor, recipient} for donor in donors for recipient in recipients]
            swaps = [target for target in swaps if model.spread(target) >= model.spread(source)]
            yield from ((source, target) for target in swaps)
            if swaps:
                yield from ((source, target) for target in self._widen(source, swaps[0], receivers))

    def _widen(self, source: Members, target: Members, receivers: list[str]) -> Iterator[Members]:
        """Replace further members too, so that one new set serves several light storages."""
        model = self._model
        for donor in sorted(source & target, key=lambda id: (-model.load[id], id)):
            if self._excess(donor) <= 0:
                return
            wider = (
                target ^ {donor, id}
                for id in receivers
                if self._excess(id) < 0 and id not in source and id not in target
            )
            if found := next((each for each in wider if model.spread(each) >= model.spread(source)), None):
                yield (target := found)

    def _weigh(self, storage_id: str, source: Members, target: Members) -> _Shift | None:
        model, donors, recipients = self._model, source - target, target - source
        given = model.load_of(donors) / len(donors)
        gap = given - model.load_of(recipients) / len(recipients)
        if gap < _LEAST_GAP * max(self._mean, given) or model.spread(target) < model.spread(source):
            return None
        limit = min(gap - _LEAST_GAIN * self._mean, *(model.room[id] for id in recipients))
        smallest = model.sizes[self._ranks_by_set[source][0]]
        if smallest > limit:
            return None
        needs = sorted([*map(self._excess, donors), *(-self._excess(id) for id in recipients)])
        # Taking a storage past the mean wastes bytes, but serving it in slivers would take a set for each.
        amount = max(min(max(needs[0], self._distance(storage_id) / 4), gap / 2, limit), smallest, 1)
        useful = sum(abs(need) - abs(need - amount) for need in needs) / (amount * len(needs))
        new = target not in model.sets
        cost = (
            model.crowding(target) if new else 0,
            -round(useful * 4),
            new,
            -amount * len(recipients),
            -gap,
        )
        return _Shift(source, target, amount, limit, cost)

    def _pick(self, shift: _Shift) -> list[slice]:
        """Spans of the source's ranks, last first. Large groups are preferred, which makes for few moves."""
        source_ranks, sizes = self._ranks_by_set[shift.source], self._model.sizes
        negligible, spans, taken = _NEGLIGIBLE * self._mean, [], 0
        start = larger = bisect_right(source_ranks, shift.amount, key=sizes.__getitem__)
        while shift.amount - taken > negligible / 2:
            start = end = bisect_right(source_ranks, shift.amount - taken, hi=start, key=sizes.__getitem__)
            while start and 0 < sizes[source_ranks[start - 1]] <= shift.amount - taken:
                start -= 1
                taken += sizes[source_ranks[start]]
            if start == end:
                break
            spans.append(slice(start, end))
        if (
            taken < shift.amount / 4
            and larger < len(source_ranks)
            and sizes[source_ranks[larger]] <= shift.limit
        ):
            return [slice(larger, larger + 1)]
        return spans if negligible < taken <= shift.limit else []

    def _carry_out(self, shift: _Shift, spans: list[slice]) -> None:
        source_ranks, ranks = self._ranks_by_set[shift.source], []
        for span in spans:
            ranks += source_ranks[span]
            del source_ranks[span]
        if not source_ranks:
            del self._ranks_by_set[shift.source]
        self._ranks_by_set[shift.target] = sorted(self._ranks_by_set.get(shift.target, []) + ranks)
        self._model.move(ranks, shift.source, shift.target)
