"""Timing, and the rows that are printed."""

import math
import time
from statistics import median


def timed(work, *args, **options):
    began = time.perf_counter()
    work(*args, **options)
    return time.perf_counter() - began


def in_turn(rounds, *candidates, at_a_time=1):
    """Call each candidate with the round's number, and collect its figures. They take turns at going first.

    With several rounds at a time, each pays for the work that it leaves to the background.
    """
    figures = {candidate: [] for candidate in candidates}
    for turn, first in enumerate(range(0, rounds, at_a_time)):
        for candidate in candidates[:: -1 if turn % 2 else 1]:
            figures[candidate] += map(candidate, range(first, min(first + at_a_time, rounds)))
    return [figures[candidate] for candidate in candidates]


def seconds(value):
    return f"{value * 1000:.3g} ms" if value < 0.9995 else f"{value:.3g} s"


def spread(times):
    p99 = sorted(times)[math.ceil(0.99 * len(times)) - 1]
    return seconds(median(times)) + (f" / {seconds(p99)}" if len(times) > 1 else "")


def heading(*columns):
    print()
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def mark_target(target, holds):
    return target if holds else f"{target}: MISSED"


def compare(work, ours, theirs, *, at_most=None, times_faster=None):
    ratio = median(ours) / median(theirs)
    if times_faster:
        result = f"{1 / ratio:.1f} times as fast", mark_target(f"≥ {times_faster}", 1 / ratio >= times_faster)
    else:
        result = f"{ratio:.2f}", mark_target(f"≤ {at_most}", ratio <= at_most) if at_most else ""
    row(work, len(ours), spread(ours), spread(theirs), *result)
