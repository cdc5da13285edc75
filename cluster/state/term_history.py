"""A summary of the terms that built a state, which tells whether one state is a continuation of another.

Raft cannot tell that once a log is compacted, nor when a majority that went back in time repeats a term.
"""

from collections.abc import Sequence

from millpond.cluster.state.records import Record

MAX_TERMS = 1024


class Term(Record, frozen=True, array_like=True):
    """The entries of one leader."""

    number: int
    began_at: int
    """The time of the first entry. It tells apart two leaders of one term, which a lost vote allows."""
    entries: int


def count_entry(history: list[Term], term: int, at: int) -> None:
    if history and history[-1].number == term:
        history[-1] = Term(term, history[-1].began_at, history[-1].entries + 1)
    else:
        history.append(Term(term, at, 1))
        del history[:-MAX_TERMS]


def includes(later: Sequence[Term], earlier: Sequence[Term]) -> bool:
    """Whether `later` has every entry of `earlier`. Terms too old for it to list are assumed to match."""
    oldest = later[0].number if len(later) >= MAX_TERMS else 0
    entries = {(term.number, term.began_at): term.entries for term in later}
    return all(
        entries.get((term.number, term.began_at), 0) >= term.entries
        for term in earlier
        if term.number >= oldest
    )
