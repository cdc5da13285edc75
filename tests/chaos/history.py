"""What the clients asked and what they were told. Times are from one monotonic clock."""

import json
from dataclasses import asdict, dataclass, field
from typing import Literal

OK, REFUSED, UNKNOWN, MISSING = "ok", "refused", "unknown", "missing"
RIGHT, WRONG, ABSENT = "right", "wrong", "absent"

LFS_REF = "refs/heads/lfs"
"""Each commit on it adds an LFS pointer, and it is never forced."""

Refs = dict[str, str | None]


@dataclass(eq=False, slots=True)
class Operation:
    kind: str
    repository: str
    start: float
    end: float = 0
    outcome: Literal["ok", "refused", "unknown", "missing"] = UNKNOWN
    """`refused` promises that nothing was changed, and `missing` that there is no such repository."""
    old: Refs = field(default_factory=dict)
    new: Refs = field(default_factory=dict)
    saw: Refs = field(default_factory=dict)
    """What a read returned, or the values that a refusal named. None is a ref that does not exist."""
    parent: str | None = None
    ids: dict[str, str] = field(default_factory=dict)
    """From an id that it was given, such as `job 7`, to what tells the holder from any other."""
    found: dict[str, bool] = field(default_factory=dict, repr=False)
    """Whether the repository had each of some commits, by id."""
    lfs: tuple[str, int] | None = None
    """The id and size of the LFS object that it was about. A push has its pointer."""
    got: Literal["", "right", "wrong", "absent"] = ""
    """What it learned of that object."""
    answer: dict = field(default_factory=dict, repr=False)
    """The body of an admin call's response, or the result of its job."""
    via: str = ""
    trouble: str = ""
    """Why the request failed. Losing a race for a ref is no failure."""


@dataclass(frozen=True)
class Violation:
    kind: str
    operations: tuple[Operation, ...]

    def __str__(self):
        return "\n    ".join([f"{self.kind}:", *map(repr, self.operations)])


def save(history, path):
    with path.open("w") as file:
        for operation in sorted(history, key=lambda operation: operation.start):
            print(json.dumps(asdict(operation)), file=file)
