"""A leader's snapshot is checked before it replaces a member's state."""

import pytest

from millpond.cluster.raft import Diverged
from millpond.cluster.state import codec
from millpond.node.consensus.divergence import check_snapshot
from tests.state.log import Log


def test_a_snapshot_that_lacks_a_push_is_refused_without_naming_the_path():
    """The words reach the callers of every repository in the set."""
    log = Log()
    log.create(7, "private")
    earlier = codec.encode_snapshot(log.state.snapshot())
    check_snapshot(log.state, earlier)
    log.apply(log.push(7, "lost"))

    with pytest.raises(Diverged) as refusal:
        check_snapshot(log.state, earlier)
    assert log[7].path not in str(refusal.value) and "repository 7" in str(refusal.value)
