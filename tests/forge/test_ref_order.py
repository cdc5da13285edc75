"""The sorted listing from which refs by date are paged, with no cluster."""

from random import Random

from millpond.node.browse.ref_order import listing_of, page_of


def test_pages_of_many_refs_follow_time_and_then_name():
    random, most = Random(1), 10**18 - 1
    times = [-most, -10, -9, 0, 9, 10, 1_600_000_000, most]
    places = [(random.choice(times), b"refs/\xff/%d" % n) for n in range(20_000)]
    listing, paged = listing_of(places), []
    while page := page_of(listing, paged[-1] if paged else None, 999):
        paged += page
    assert paged == sorted(places)
    assert page_of(listing, (1, b"refs/gone"), 1) == [min(each for each in places if each[0] > 1)]
    assert page_of(listing_of([]), (0, b"refs/gone"), 1) == []
