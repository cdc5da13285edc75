"""The table of refs and the rules for changing it, against plain models and against git."""

from hypothesis import given, settings
from hypothesis import strategies as st

from millpond.cluster.git.push import RefCommand
from millpond.cluster.git.refnames import fault_in
from millpond.node.git.quarantine import Tip
from millpond.node.git.refs import Ref, RefTable
from millpond.node.writes.ref_plan import plan_push, refusals_in
from tests.harness.git import try_git

seeded = settings(derandomize=True, deadline=None, database=None)
OIDS = [digit * 40 for digit in (b"1", b"2", b"3")]
TIPS = dict.fromkeys(OIDS, Tip("commit"))
names = st.lists(st.sampled_from([b"a", b"b", b"a-"]), min_size=1, max_size=3).map(
    lambda parts: b"refs/heads/" + b"/".join(parts)
)
oids = st.none() | st.sampled_from(OIDS)
refs = st.builds(Ref, st.sampled_from(OIDS), oids)


@seeded
@given(st.lists(st.dictionaries(names, st.none() | refs)), st.integers(0, 300))
def test_a_table_behaves_like_a_dictionary(transactions, padding):
    table, model = RefTable(), {}
    for changes in [
        *transactions[:2],
        {b"refs/tags/%d" % n: Ref(OIDS[0]) for n in range(padding)},
        *transactions[2:],
    ]:
        earlier, listing = table, list(table.under())
        table, model = table.changed(changes), {name: ref for name, ref in (model | changes).items() if ref}
        assert list(table.under()) == sorted(model.items())
        assert list(table.under_each(b"refs/heads/a/", b"refs/heads/a")) == sorted(
            item for item in model.items() if item[0].startswith(b"refs/heads/a")
        )
        assert RefTable.parse(table.packed()).checksum == table.checksum
        assert (table.checksum == earlier.checksum) == (listing == sorted(model.items()))
        assert list(earlier.under()) == listing


def line(name, ref):
    return b"%b=%b;" % (name, ref.oid)


@seeded
@given(
    st.dictionaries(names, refs),
    st.lists(st.dictionaries(names, st.none() | refs), max_size=4),
    st.lists(st.sampled_from([b"", b"refs/heads/a", b"refs/heads/a/", b"refs/heads/b", b"refs/x"])),
)
def test_a_listing_spliced_from_an_earlier_one_is_the_same_as_a_fresh_one(first, transactions, prefixes):
    padding = {b"refs/heads/%b/%d" % (part, n): Ref(OIDS[0]) for part in (b"a/a", b"b") for n in range(130)}
    table = RefTable().changed(first | padding)
    for changes in transactions:
        table = table.changed(changes)
        fresh = b"".join(line(name, ref) for name, ref in table.under_each(*prefixes))
        assert b"".join(table.listing(line, *prefixes)) == fresh


@seeded
@given(st.lists(st.tuples(st.lists(st.builds(RefCommand, names, oids, oids), max_size=5), st.booleans())))
def test_accepted_commands_are_compare_and_swap_and_leave_names_that_git_can_store(pushes):
    table, model = RefTable(), {}
    for commands, atomic in pushes:
        plan = plan_push(table, b"refs/heads/main", commands, TIPS, atomic=atomic)
        refusals = refusals_in(plan.outcome, len(commands))
        assert not atomic or all(refusals) or not any(refusals)
        for command, reason in zip(commands, refusals, strict=True):
            if reason is None:
                assert model.pop(command.name, None) == command.old
                model |= {command.name: command.new} if command.new else {}
        table = plan.refs
        assert {name: ref.oid for name, ref in table.under()} == model
        assert not any(other.startswith(name + b"/") for name in model for other in model)


def test_a_push_with_more_reasons_than_an_entry_holds_still_refuses_each_ref():
    commands = [RefCommand(b"refs/heads/%d" % n, None, b"%040d" % (n + 1)) for n in range(400)]
    outcome = plan_push(RefTable(), b"refs/heads/main", commands, {}, atomic=False).outcome
    assert all(refusals_in(outcome, len(commands)))
    assert len(outcome.reasons) < 128


pieces = [b"a", b"/", b".", b".lock", b"@", b"{", b"\\", b" ", b"~", b"*", b"-", b"\xff", b"\x7f", b"\n"]


@settings(seeded, max_examples=300)
@given(st.lists(st.sampled_from(pieces), max_size=4))
def test_names_are_judged_as_git_judges_them(parts):
    name = b"refs/heads/" + b"".join(parts)
    assert (fault_in(name) is None) == (try_git(".", "check-ref-format", name).returncode == 0)


def test_refs_cannot_be_chosen_to_cancel_out_of_the_checksum():
    """Were the checksum linear over bits, elimination would find such a set among a few hundred names."""

    def checksum(names):
        return int.from_bytes(RefTable().changed(dict.fromkeys(names, Ref(OIDS[0]))).checksum)

    empty, basis = checksum([]), {}
    for number in range(300):
        chosen = {b"refs/heads/%d" % number}
        bits = checksum(chosen) ^ empty
        while bits and bits.bit_length() in basis:
            other_bits, other_names = basis[bits.bit_length()]
            bits, chosen = bits ^ other_bits, chosen ^ other_names
        if not bits:
            break
        basis[bits.bit_length()] = bits, chosen
    assert not bits
    assert checksum(chosen) != empty
