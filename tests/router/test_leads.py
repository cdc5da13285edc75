import itertools
from collections import Counter
from random import Random

import pytest

from millpond.router.placement.leads import Lead, most_leaders, transfers


def leads_of(sets, leaders, unfit=""):
    return [
        Lead(n, leader, frozenset(members) - {leader, *unfit})
        for n, (members, leader) in enumerate(zip(sets, leaders, strict=True))
    ]


def spread(sets, leaders, choose=lambda choices: choices[0]):
    """The leaders at the end, and the number of transfers."""
    leaders = list(leaders)
    for count in range(100):
        if not (choices := transfers(leads_of(sets, leaders))):
            return leaders, count
        chosen = choose(choices)
        leaders[chosen.set_id] = chosen.transferee
    raise AssertionError(f"the transfers do not end: {sets}")


def unevenness(leaders):
    return sum(count**2 for count in Counter(leaders).values())


def test_three_leads_on_one_storage_take_two_transfers():
    leaders, count = spread(["abc"] * 3, "aaa")
    assert (sorted(leaders), count) == (["a", "b", "c"], 2)


@pytest.mark.parametrize("leaders", ["a", "ab", "cab", "abca"])
def test_even_leads_need_no_transfer(leaders):
    assert not transfers(leads_of(["abc"] * len(leaders), leaders))


def test_a_storage_that_is_not_fit_gets_no_lead():
    assert not transfers(leads_of(["abc"] * 3, "aab", unfit="c"))


def test_a_lead_reaches_a_storage_that_shares_no_set_with_the_busiest():
    leaders, _ = spread(["ab", "ab", "bc", "cd"], "aabc")
    assert sorted(leaders) == ["a", "b", "c", "d"]


def test_any_order_of_transfers_ends_with_the_best_spread():
    for seed in range(200):
        random = Random(seed)
        sets = [random.sample("abcdef", random.randint(1, 3)) for _ in range(random.randint(1, 7))]
        leaders, _ = spread(sets, map(random.choice, sets), random.choice)
        every_way = list(itertools.product(*sets))
        assert unevenness(leaders) == min(map(unevenness, every_way)), seed
        assert most_leaders(sets) == max(len(set(each)) for each in every_way), seed
