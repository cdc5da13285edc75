"""What came of one attempt to carry out a request: a final result, or the reason why there is none."""

from dataclasses import dataclass
from typing import Literal

from millpond.cluster.state.entries import RequestResult


@dataclass(frozen=True)
class Undecided:
    """No repository changed and no result was stored, so the request may be checked and proposed again.

    precondition_failed   Something that the leader's check relied on changed before the entry was applied.
    stage_ended           The entry came after the end of its stage, so its staged files may be gone.
    not_proposed          The leader gave up the attempt before it proposed an entry.
    no_request            The entry only raises the floor or the format level. There is nothing to retry.
    """

    reason: Literal["precondition_failed", "stage_ended", "not_proposed", "no_request"]


Decision = RequestResult | Undecided
"""A `RequestResult` is final, whether it is a success or a refusal."""
