"""The reasons for refusing a push that callers have to tell apart, and the code of each.

A request result stores only the text that git shows. So `code_of` recovers the code from the text, and no
other code may match on it. The texts must not change while a node of an older release can write or read them.
"""

from collections.abc import Sequence
from typing import Literal

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import Forbidden
from millpond.cluster.state.records import Repository

Code = Literal[
    "over_quota",
    "object_too_large",
    "missing_link",
    "stale_ref",
    "missing_tip",
    "protected",
    "rule",
    "refused_with_others",
    "other",
]

# Reasons for refusing a pack. They are recognized by how they begin.
MISSING_LINK = "the pack needs an object that is neither in it nor in the repository"
_OVER_QUOTA = "the push would take "
_OBJECT_TOO_LARGE = "the pack has an object of "

# Reasons for refusing one ref. They are recognized whole, or by how they begin or end.
READ_ONLY = "the repository is read-only"
NO_DELETION = "the ref is protected, so it cannot be deleted"
NO_FORCE = "the ref is protected, so it can only move forward"
NO_TAG_CHANGE = "the tag is protected, so it cannot be changed"
_RULE = "refused by "
HIDDEN = f"{_RULE}hidden_refs: only the repository's admin may change this ref, through the API"
RESERVED = f"{_RULE}reserved_refs: only the repository's admin may change this ref, through the API"
REFUSED_WITH_OTHERS = "another ref of this atomic push was refused"
_FETCH_FIRST = "; fetch first"
_MISSING_TIP = " is neither in the push nor in the repository"


def require_writable(record: Repository) -> None:
    """For a write that is no push, or to fail early where the push rules would refuse every ref."""
    if record.protection.read_only:
        raise Forbidden(f"{record.path} is read-only")


def over_quota(record: Repository) -> str:
    return f"{_OVER_QUOTA}{record.path} past its quota of {in_units(record.quota)}"


def lfs_over_quota(record: Repository) -> str:
    return f"the upload would take {record.path} past its quota of {in_units(record.quota)}"


def object_too_large(size: int, limit: int) -> str:
    return f"{_OBJECT_TOO_LARGE}{in_units(size)}, and max_object_size is {in_units(limit)}"


def blocked_object(oid: bytes, where: str) -> str:
    return (
        f"object {oid.decode()} was purged from {where}, and may not come back. Use history that no longer "
        "has it, or ask an admin to lift the block"
    )


def absent_lfs_objects(first: str, count: int) -> str:
    what = f"LFS object {first} is" if count == 1 else f"LFS objects {first} and {count - 1:,} more are"
    return f"{what} not here; upload with 'git lfs push --all', and push again"


def stale_ref(current: bytes | None) -> str:
    """For a ref that is at `current`, and not at the old value that the push gave."""
    now = f"is now at {current[:12].decode()}" if current else "has been deleted"
    return f"the ref {now}{_FETCH_FIRST}"


def missing_tip(oid: bytes) -> str:
    return f"object {oid.decode()}{_MISSING_TIP}"


def by_rule(rule: str, why: str) -> str:
    return f"{_RULE}{rule}: {why}"


def outside_token(patterns: Sequence[str]) -> str:
    listed = ", ".join(patterns[:5]) + (" and more" if len(patterns) > 5 else "")
    return by_rule("the token's refs", f"it may write only {listed}" if listed else "it may write none")


def code_of(reason: str) -> Code:
    # First, since the rest of such a reason can be anybody's text.
    if reason.startswith(_RULE):
        return "rule"
    if reason.startswith(_OVER_QUOTA):
        return "over_quota"
    if reason.startswith(_OBJECT_TOO_LARGE):
        return "object_too_large"
    if reason.startswith(MISSING_LINK):
        return "missing_link"
    if reason.endswith(_FETCH_FIRST):
        return "stale_ref"
    if reason.endswith(_MISSING_TIP):
        return "missing_tip"
    if reason in (READ_ONLY, NO_DELETION, NO_FORCE, NO_TAG_CHANGE):
        return "protected"
    return "refused_with_others" if reason == REFUSED_WITH_OTHERS else "other"


def without_mention_of_a_push(reason: str) -> str:
    """For the refs of an import or a restore, whose objects came in no push."""
    return reason.replace(_MISSING_TIP, " is missing")


def without_git_advice(reason: str) -> str:
    """For a caller of the API, who has no clone to fetch into."""
    return reason.removesuffix(_FETCH_FIRST)
