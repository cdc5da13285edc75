"""Which member a router would give a lead to, from what the nodes report."""

import pytest

from millpond.cluster.rpc.messages import NodeStatus, ReplicaFaults, SetStatus, Storage, StorageSet
from millpond.router.catalog.storages import StorageTopology
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.member_history import extended
from millpond.router.fleet.node import Node
from millpond.router.moves.leader_balancer import STEADY_AFTER, LeaderBalancer

STORAGES = {id: Storage(id, id, "") for id in "abc"}
SETS = {n: StorageSet(n, tuple(STORAGES.values())) for n in (1, 2, 3)}


class Polled:
    """Three parallel sets that each apply ten entries a second."""

    def __init__(self):
        self._fleet, self._now = Fleet(None, None, None), 1000
        self._fleet.nodes = {id: Node(storage, None) for id, storage in STORAGES.items()}
        self._balancer = LeaderBalancer(None, self._fleet, None)

    def after(self, seconds, leaders="aab", *, room=1, draining=False, online=True, lag=0, **fields):
        """The transferees of the choices then. The options describe what `c` reports meanwhile."""
        self._fleet.topology = StorageTopology(STORAGES, SETS, frozenset("c" if draining else ""))
        for _ in range(int(seconds)):
            self._now += 1
            for id, node in self._fleet.nodes.items():
                own = {"applied": 10 * (self._now - lag), **fields} if id == "c" else {}
                usual = {"failure": None, "repositories": 4, "replicas_behind": 2, "applied": 10 * self._now}
                node.sets = {
                    n: SetStatus(SETS[n], 1, leader.strip() or None, **usual | own)
                    for n, leader in zip(SETS, leaders, strict=True)
                    if online or id != "c"
                }
                status = NodeStatus(node.storage, tuple(node.sets.values()), 0, 0, room if id == "c" else 1)
                node.status = status if node.sets else None
                node.silent_since = self._now if node.sets else node.silent_since
                node.histories = extended(node.histories, self._now, node.sets)
            choices = self._balancer.choices(self._now)
        return {each.transferee for each in choices}


@pytest.mark.parametrize(
    "trouble",
    [
        {"online": False},
        {"room": 0},
        {"draining": True},
        {"avoids_lead": True},
        {"faults": ReplicaFaults(damaged=1)},
        {"faults": ReplicaFaults(stuck=1)},
        {"failure": "its log has stopped"},
        {"rolled_back": "it lacks an entry"},
    ],
    ids=str,
)
def test_a_member_gets_a_lead_only_when_its_trouble_has_been_over_for_a_while(trouble):
    polled = Polled()
    assert not polled.after(60, **trouble)
    assert not polled.after(STEADY_AFTER - 1)
    assert polled.after(1) == {"c"}


@pytest.mark.parametrize("trouble", [{"lag": 5}, {"replicas_behind": 500}, {"lacks_entry": 7}], ids=str)
def test_a_member_gets_no_lead_until_it_has_caught_up(trouble):
    polled = Polled()
    assert not polled.after(60, **trouble)
    assert polled.after(1) == {"c"}


def test_an_election_is_waited_for_unless_it_does_not_end():
    polled = Polled()
    assert not polled.after(5, "abc")
    assert not polled.after(STEADY_AFTER - 1, "aa ")
    assert polled.after(1, "aa ") == {"b", "c"}


def test_the_others_share_the_leads_of_a_member_that_stays_down():
    polled = Polled()
    polled.after(5, "abc")
    assert not polled.after(STEADY_AFTER - 1, "aaa", online=False)
    assert polled.after(1, "aaa", online=False) == {"b"}
