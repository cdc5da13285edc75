"""A sorted listing of refs, as lines of bytes. Pure.

There can be a million refs, and one sort or one decoding of them all would hold the GIL for longer than a
follower waits for its leader. So they are sorted in small runs, and a page is found by binary search.
"""

import heapq
from bisect import bisect_right
from collections.abc import Iterable
from itertools import islice

Place = tuple[int, bytes]
"""A ref's place in a listing: its time, which is negated if the newest come first, and its name."""

_RUN = 8192
_DIGITS = 19
_ZERO = 10 ** (_DIGITS - 1)
"""A time has fewer digits."""


def listing_of(places: Iterable[Place]) -> bytes:
    lines, runs = map(_line, places), []
    while run := sorted(islice(lines, _RUN)):
        runs.append(run)
    listing = bytearray()
    for line in heapq.merge(*runs):
        listing += line
    return bytes(listing)


def page_of(listing: bytes, after: Place | None, count: int) -> list[Place]:
    def line_at(offset: int) -> bytes:
        return listing[listing.rfind(b"\n", 0, offset) + 1 : listing.index(b"\n", offset) + 1]

    at = bisect_right(range(len(listing)), _line(after), key=line_at) if after else 0
    page: list[Place] = []
    while at < len(listing) and len(page) < count:
        line = line_at(at)
        page.append((int(line[:_DIGITS]) - _ZERO, line[_DIGITS:-1]))
        at += len(line)
    return page


def _line(place: Place) -> bytes:
    """Lines sort as places do, since a line feed comes before every byte of a ref's name."""
    return b"%0*d%b\n" % (_DIGITS, _ZERO + place[0], place[1])
