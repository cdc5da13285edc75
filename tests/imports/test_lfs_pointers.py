"""Telling Git LFS pointers from other blobs."""

import io

import pytest

from millpond.node.git import lfs_pointers
from millpond.node.git.lfs_pointers import Pointer
from tests.harness.git import try_git
from tests.imports.sources import Bare

OID = "4d" * 32
USUAL = f"version https://git-lfs.github.com/spec/v1\noid sha256:{OID}\nsize 7\n"


@pytest.mark.parametrize(
    "text",
    [
        USUAL,
        USUAL.replace("\n", "\r\n"),
        USUAL.replace("git-lfs", "hawser"),
        USUAL.replace("https://git-lfs.github.com/spec/v1", "http://git-media.io/v/2").strip(),
        USUAL.replace("oid", f"ext-0-zip sha256:{'0' * 64}\noid"),
    ],
)
def test_every_form_of_pointer_is_read(text):
    assert lfs_pointers.parse(text.encode()) == Pointer(OID, 7)


@pytest.mark.parametrize(
    "text",
    ["", f"Like this:\n{USUAL}", f"{USUAL}and so on\n", USUAL.replace("4d", "4", 1), USUAL + "\n" * 1024],
)
def test_text_that_resembles_a_pointer_is_not_one(text):
    assert lfs_pointers.parse(text.encode()) is None


def test_pointers_are_found_in_what_git_prints(tmp_path):
    source = Bare(tmp_path / "app.git")
    pointer, prose = source.write(body=USUAL.encode()), source.write(body=b"a blob 5\n" * 20)
    source.write(body=b"x" * 1024)
    source.write_commit(source.write("tree", b""))

    listing = try_git(source.path, "cat-file", "--batch-check", "--batch-all-objects").stdout
    small = [oid.decode() for oid in lfs_pointers.candidates(listing.splitlines())]
    batch = try_git(source.path, "cat-file", "--batch", stdin="\n".join(["1" * 40, *small]) + "\n").stdout

    assert set(small) == {pointer, prose}
    assert list(lfs_pointers.pointers_in(io.BytesIO(batch))) == [(pointer.encode(), Pointer(OID, 7))]


def test_note_counts_each_object_once_and_names_a_few():
    note = lfs_pointers.note_on_missing(Pointer(letter * 64, 1000) for letter in "abcdea")
    assert "5 Git LFS objects of 5,000 bytes" in note and f"{'c' * 64} and 2 more" in note
    assert lfs_pointers.note_on_missing([]) is None
