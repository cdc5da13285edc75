"""The summary of a run."""

from collections import Counter
from statistics import median

from tests.chaos import lfs_checker
from tests.chaos.checker import LOST, TORN, VANISHED
from tests.chaos.history import OK, REFUSED, UNKNOWN


def figures(seed, seconds, history, effects, injected, failovers, violations):
    pushes = Counter(each.outcome for each in history if each.kind == "push")
    others = Counter(each.kind for each in history if each.kind != "push" and each.outcome == OK)
    lost = sum(each.kind in (LOST, TORN, VANISHED, lfs_checker.LOST) for each in violations)
    failover = f"median {median(failovers):.2f} s, worst {max(failovers):.2f} s" if failovers else "none"
    return "\n".join(
        [
            f"chaos: seed {seed}, {seconds:.0f} s",
            f"pushes: {pushes[OK]} acknowledged, {pushes[UNKNOWN]} unknown, {pushes[REFUSED]} refused",
            f"also done: {_listed(others)}",
            f"with effect: {_listed(effects)}",
            f"faults: {injected.total()} ({_listed(injected)})",
            f"lost: {lost} (violations in all: {len(violations)})",
            f"failover: {failover}, of {len(failovers)} leaders killed",
        ]
    )


def _listed(counts):
    return ", ".join(f"{name} {count}" for name, count in sorted(counts.items()))
