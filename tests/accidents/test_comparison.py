"""How the catalog must change to agree with the logs."""

from millpond.cluster.rpc.messages import Network, Summary
from millpond.router.catalog.row_repair import Contents, Row
from millpond.router.recovery.comparison import compare


def logged(id, path, epoch=1, generation=1, pool=None):
    network = Network(pool, "read-only") if pool else None
    return Summary(id, epoch, path, "private", "main", "sha1", generation, network, 0)


def row(path, set_id=1, epoch=1, generation=1):
    return Row(path, set_id, epoch, generation, ("private", "main", None))


def differences(rows, logs, unread=(), intents=(), last_id=9):
    catalog = Contents(rows, frozenset(intents), frozenset(), frozenset())
    return compare(catalog, logs, unread=unread, in_transit=(), last_id=last_id)


def written(found):
    return {each.summary.id: (each.set_id, each.summary.path) for each in found.written}


def test_pushes_make_no_difference():
    found = differences({1: row("a")}, {1: [logged(1, "a", generation=50)]})
    assert (found.in_names, found.written) == (False, [])


def test_only_an_id_that_the_database_never_gave_out_proves_that_it_went_back():
    assert differences({}, {1: [logged(10, "a")]}).is_log_ahead
    found = differences({}, {1: [logged(9, "a")]})
    assert (found.added, found.is_log_ahead) == ({9}, False)


def test_a_rename_is_the_logs_only_if_it_is_later():
    rows = {1: row("a", generation=5)}
    assert differences(rows, {1: [logged(1, "b", generation=6)]}).is_log_ahead
    assert not differences(rows, {1: [logged(1, "b", generation=4)]}).is_log_ahead


def test_a_change_under_way_is_left_alone():
    found = differences({1: row("a")}, {1: [logged(2, "b")]}, intents=[1, 2])
    assert (found.in_names, found.written) == (False, [])


def test_a_network_in_two_logs_belongs_to_the_later_with_its_pool():
    logs = {n: [logged(1, "a", epoch, pool=2), logged(2, None, epoch)] for n, epoch in ((1, 7), (2, 3))}
    assert written(differences({1: row("a", 2, 3)}, logs)) == {1: (1, "a"), 2: (1, None)}


def test_an_absent_repository_keeps_its_path_until_every_set_has_been_read():
    rows, logs = {1: row("a")}, {1: [logged(2, "A")]}
    assert written(differences(rows, logs)) == {2: (1, "A")}
    found = differences(rows, logs, unread=[2])
    assert (found.written, list(found.conflicts)) == ([], [1])


def test_a_rename_that_is_blocked_blocks_the_one_that_wants_its_path():
    rows = {1: row("a"), 2: row("b"), 3: row("c", set_id=2)}
    found = differences(rows, {1: [logged(1, "b"), logged(2, "c")], 2: [logged(3, "c")]})
    assert (written(found), len(found.conflicts[1])) == ({1: (1, "a"), 2: (1, "b")}, 2)


def test_an_id_that_two_sets_gave_out_stays_with_the_listed_one():
    found = differences({1: row("mine", set_id=2)}, {1: [logged(1, "theirs")], 2: [logged(1, "mine")]})
    assert found.written == []
    assert found.conflicts[1][0].startswith("theirs has the id 1")
