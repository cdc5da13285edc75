"""The texts of refusals are stored, so they are spelled out here as the first release wrote them."""

import pytest

from millpond.cluster.state import rejections
from millpond.cluster.state.records import Repository

OID = b"0123456789ab" + b"c" * 28
LIMITED = Repository(1, "acme/app", "sha1", "public", b"refs/heads/main", quota=1 << 20)


@pytest.mark.parametrize(
    ("written", "stored", "code"),
    [
        (
            rejections.over_quota(LIMITED),
            "the push would take acme/app past its quota of 1 MiB",
            "over_quota",
        ),
        (
            rejections.object_too_large(2 << 20, 1 << 20),
            "the pack has an object of 2 MiB, and max_object_size is 1 MiB",
            "object_too_large",
        ),
        (
            f"{rejections.MISSING_LINK} (some detail)",
            "the pack needs an object that is neither in it nor in the repository (some detail)",
            "missing_link",
        ),
        (rejections.stale_ref(OID), "the ref is now at 0123456789ab; fetch first", "stale_ref"),
        (rejections.stale_ref(None), "the ref has been deleted; fetch first", "stale_ref"),
        (
            rejections.missing_tip(OID),
            f"object {OID.decode()} is neither in the push nor in the repository",
            "missing_tip",
        ),
        (rejections.READ_ONLY, "the repository is read-only", "protected"),
        (rejections.NO_DELETION, "the ref is protected, so it cannot be deleted", "protected"),
        (rejections.NO_FORCE, "the ref is protected, so it can only move forward", "protected"),
        (rejections.NO_TAG_CHANGE, "the tag is protected, so it cannot be changed", "protected"),
        (
            rejections.REFUSED_WITH_OTHERS,
            "another ref of this atomic push was refused",
            "refused_with_others",
        ),
    ],
)
def test_a_stored_reason_keeps_its_text_and_its_code(written, stored, code):
    assert written == stored
    assert rejections.code_of(stored) == code


def test_any_other_reason_has_the_general_code():
    assert rejections.code_of("the default branch cannot be deleted") == "other"
