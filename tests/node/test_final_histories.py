"""The file in which a node keeps a retired set's history."""

import msgspec

from millpond.cluster.state.term_history import Term
from millpond.node.storage.final_histories import FinalHistories


def test_a_history_is_read_only_in_the_format_that_this_release_knows(tmp_path):
    histories, file = FinalHistories(tmp_path), tmp_path / "retired/7"
    terms = msgspec.convert([[3, 1000, 5]], tuple[Term, ...])
    histories.keep(7, terms)
    assert file.read_bytes()[0] == 1
    assert histories.read(7) == terms

    file.write_bytes(b"\x02" + file.read_bytes()[1:])
    assert histories.read(7) == ()
