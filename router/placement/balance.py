"""Evens out the bytes on the open sites.

It decides between sets and only then picks units, so the work of deciding does not grow with their number.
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
_CRUMB = 0.002


@dataclass(frozen=True)
class _Shift:
    source: Members
    target: Members
    amount: float
    limit: float
    """More than this would not fit, or would only turn the imbalance round."""
    cost: tuple[float, ...]


class Balancer:
    def __init__(self, model: PlacementModel) -> None:
        self._model = model
        self._mean = model.load_of(model.open) / len(model.open)
        self._groups = {
            members: ranks for members, ranks in model.groups().items() if members.issubset(model.open)
        }

    def run(self) -> None:
        shifted = True
        while shifted:
            # Helping one site can open a way for another that had none.
            shifted, waiting = False, list(self._model.open)
            while waiting and abs(self._excess(worst := max(waiting, key=self._distance))) > AIM * self._mean:
                if self._help(worst):
                    shifted = True
                else:
                    waiting.remove(worst)

    def _excess(self, id: str) -> float:
        return self._model.load[id] - self._mean

    def _distance(self, id: str) -> float:
        return abs(self._excess(id))

    def _help(self, site: str) -> bool:
        shifts = [
            shift for source, target in self._routes(site) if (shift := self._weigh(site, source, target))
        ]
        for shift in sorted(shifts, key=lambda shift: shift.cost):
            if runs := self._pick(shift):
                self._carry_out(shift, runs)
                return True
        return False

    def _routes(self, site: str) -> Iterator[tuple[Members, Members]]:
        """Pairs of sets for a move that takes bytes off a heavy `site`, or brings them to a light one."""
        model, heavy = self._model, self._excess(site) > 0
        receivers = [id for id in model.open if model.room[id] > _CRUMB * self._mean]
        receivers.sort(key=lambda id: (model.crowding([id]), model.load[id]))
        if not heavy and site not in receivers:
            return
        targets = [members for members in self._groups if (site in members) != heavy]
        for source in self._groups:
            if (site in source) != heavy:
                continue
            yield from ((source, target) for target in targets if len(target) == len(source))
            givers = [site] if heavy else sorted(source, key=lambda id: (-model.load[id], id))
            takers = [id for id in receivers if id not in source] if heavy else [site]
            swaps = [source ^ {giver, taker} for giver in givers for taker in takers]
            swaps = [target for target in swaps if model.spread(target) >= model.spread(source)]
            yield from ((source, target) for target in swaps)
            if swaps:
                yield from ((source, target) for target in self._widen(source, swaps[0], receivers))

    def _widen(self, source: Members, target: Members, receivers: list[str]) -> Iterator[Members]:
        """Replace further members too, so that one new set serves several light sites."""
        model = self._model
        for giver in sorted(source & target, key=lambda id: (-model.load[id], id)):
            if self._excess(giver) <= 0:
                return
            wider = (
                target ^ {giver, id}
                for id in receivers
                if self._excess(id) < 0 and id not in source and id not in target
            )
            if found := next((each for each in wider if model.spread(each) >= model.spread(source)), None):
                yield (target := found)

    def _weigh(self, site: str, source: Members, target: Members) -> _Shift | None:
        model, givers, takers = self._model, source - target, target - source
        given = model.load_of(givers) / len(givers)
        gap = given - model.load_of(takers) / len(takers)
        if gap < _LEAST_GAP * max(self._mean, given) or model.spread(target) < model.spread(source):
            return None
        limit = min(gap - _LEAST_GAIN * self._mean, *(model.room[id] for id in takers))
        smallest = model.sizes[self._groups[source][0]]
        if smallest > limit:
            return None
        needs = sorted([*map(self._excess, givers), *(-self._excess(id) for id in takers)])
        # Taking a site past the mean wastes bytes, but serving it in slivers would take a set for each.
        amount = max(min(max(needs[0], self._distance(site) / 4), gap / 2, limit), smallest, 1)
        useful = sum(abs(need) - abs(need - amount) for need in needs) / (amount * len(needs))
        new = target not in model.sets
        cost = (model.crowding(target) if new else 0, -round(useful * 4), new, -amount * len(takers), -gap)
        return _Shift(source, target, amount, limit, cost)

    def _pick(self, shift: _Shift) -> list[slice]:
        """Runs of the source's units, last first. Large units are preferred, which makes for few moves."""
        group, sizes = self._groups[shift.source], self._model.sizes
        crumb, runs, taken = _CRUMB * self._mean, [], 0
        start = larger = bisect_right(group, shift.amount, key=sizes.__getitem__)
        while shift.amount - taken > crumb / 2:
            start = end = bisect_right(group, shift.amount - taken, hi=start, key=sizes.__getitem__)
            while start and 0 < sizes[group[start - 1]] <= shift.amount - taken:
                start -= 1
                taken += sizes[group[start]]
            if start == end:
                break
            runs.append(slice(start, end))
        if taken < shift.amount / 4 and larger < len(group) and sizes[group[larger]] <= shift.limit:
            return [slice(larger, larger + 1)]
        return runs if crumb < taken <= shift.limit else []

    def _carry_out(self, shift: _Shift, runs: list[slice]) -> None:
        group, ranks = self._groups[shift.source], []
        for run in runs:
            ranks += group[run]
            del group[run]
        if not group:
            del self._groups[shift.source]
        self._groups[shift.target] = sorted(self._groups.get(shift.target, []) + ranks)
        self._model.move(ranks, shift.source, shift.target)
