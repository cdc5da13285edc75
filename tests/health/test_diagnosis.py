"""Faults that real daemons do not produce on demand, from the reports that they would send."""

from msgspec.structs import replace

from millpond.cluster.rpc.messages import (
    STUCK_AFTER,
    DiskCopy,
    ReplicaFaults,
    ReplicaStatus,
    SetStatus,
    Storage,
    StorageSet,
)
from millpond.router.fleet.diagnosis import MemberReport, diagnose
from millpond.router.fleet.member_history import History
from millpond.router.monitoring.replica_states import differences

STORAGES = tuple(Storage(f"node-{n}", f"id-{n}", f"http://127.0.0.1:{n}") for n in (1, 2, 3))
OLDEST = SetStatus(StorageSet(1, STORAGES), 1, "id-1", None, repositories=1, replicas_behind=0, applied=9)
SOUND = replace(OLDEST, faults=ReplicaFaults(), digest=7)


def problems(*reports, lasting=0):
    members = []
    for storage, report in zip(STORAGES, reports, strict=True):
        history = History(0, report)
        history.add(lasting, report)
        members.append(MemberReport(storage, True, history))
    return diagnose(1, members).problems


def test_of_members_whose_records_differ_the_odd_one_is_to_be_replaced():
    (problem,) = problems(SOUND, replace(SOUND, digest=8), SOUND)
    assert problem.kind == "diverged" and problem.remedy.startswith("the others agree, so for node-2:")


def test_lag_is_a_problem_only_once_it_has_lasted():
    reports = SOUND, SOUND, replace(SOUND, applied=5, digest=8)
    assert problems(*reports, lasting=STUCK_AFTER - 1) == []
    (problem,) = problems(*reports, lasting=STUCK_AFTER + 1)
    assert problem.kind == "behind" and problem.cause.startswith("node-3")


def test_a_node_of_the_oldest_release_is_judged_by_what_it_reports():
    assert problems(SOUND, OLDEST, OLDEST, lasting=STUCK_AFTER + 1) == []
    (problem,) = problems(SOUND, OLDEST, replace(OLDEST, replicas_behind=1), lasting=STUCK_AFTER + 1)
    assert "node-3" in problem.cause and "behind or damaged" in problem.cause


def test_a_member_that_stopped_is_shown_with_its_own_words():
    (problem,) = problems(SOUND, SOUND, replace(OLDEST, failure="Input/output error."))
    assert (problem.kind, problem.cause) == (
        "stopped",
        "node-3 no longer runs storage set 1: Input/output error",
    )


def test_copies_differ_only_if_their_checksums_do_at_one_generation():
    def odd(*copies):
        statuses = (
            ReplicaStatus(DiskCopy(generation, checksum, "x.git"), None, None)
            for generation, checksum in copies
        )
        return set(differences(dict(zip("abc", statuses, strict=True))))

    assert odd((2, "x"), (2, "x"), (1, "y")) == set()
    assert odd((2, "x"), (2, "x"), (2, "y")) == {"c"}
    assert odd((2, "x"), (2, "y"), (1, "z")) == {"a", "b"}
