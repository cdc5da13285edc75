"""Small packs are checked and merged with no process, and git agrees with every result."""

import itertools
import zlib
from random import Random

import pytest

from millpond.node.git.packs import NewPack
from millpond.node.git.small_packs import hashing, ordinary
from millpond.node.git.small_packs.check import check
from millpond.node.git.small_packs.encoding import (
    BLOB,
    COMMIT,
    ID_DELTA,
    TREE,
    Entry,
    Object,
    OverBudget,
    write_pack,
)
from millpond.node.git.small_packs.hashing import NeedsGit
from millpond.node.git.small_packs.joining import entries_of, joined
from millpond.node.git.small_packs.stored import StoredObjects
from millpond.node.storage.files import FileStore
from tests.fuzz.small_packs import (
    WHO,
    commit_of,
    entry,
    is_accepted,
    sealed,
    stored_history,
    unsealed,
    varint,
)
from tests.harness.git import Work

pytestmark = pytest.mark.skipif(hashing.sha1dc is None, reason="git checks every SHA-1 pack on this system")


def pack_with(*objects):
    return sealed(unsealed([entry(*each) for each in objects]), "sha1")


@pytest.fixture
def stored():
    return stored_history("sha1")


def test_git_finds_no_fault_in_any_name_that_is_accepted(stored):
    starts = ["", ".", "..", "\u200c.", "a\\.", "a/.", " ."]
    middles = ["", "git", "GIT", "g\u200dit", "gitmodules", "gitattributes", "gitignore", "mailmap", "git~1"]
    middles += ["gitmod~4", "gi7eba~9", "gi7d29~1", "~1000000", "github"]
    ends = [b"", b".", b" .", b":x", b"\\x", b"\xff", "\ufeff".encode(), b"x"]
    faulty = Object(BLOB, b'[submodule "../x"]\n\turl = -x\n' + b"a" * 3000)
    modes = {b"100644": faulty.id("sha1"), b"120000": faulty.id("sha1"), b"40000": stored.tree}
    accepted = []
    for start, middle, end, mode in itertools.product(starts, middles, ends, modes):
        tree = b"%b %b%b\0%b" % (mode, (start + middle).encode(), end, modes[mode])
        try:
            list(ordinary.links_of_tree(tree, 20, ()))
        except NeedsGit:
            continue
        accepted.append(tree)
    assert {b"100644 .github", b"100644 .gitignore", b"120000 git"} < {tree[:-21] for tree in accepted}
    assert stored.index_by_git(pack_with(faulty, *((TREE, tree) for tree in set(accepted)))) is not None


FAULTY_TREES = {
    "not sorted": b"100644 b\0<blob>100644 a\0<blob>",
    "a folder sorted like a file": b"40000 a\0<tree>100644 a.b\0<blob>",
    "a file and a folder of one name": b"100644 a\0<blob>100644 a.b\0<blob>40000 a\0<tree>",
    "a padded mode": b"040000 a\0<tree>",
    "a tree as a file": b"100644 a\0<tree>",
    "a blob as a folder": b"40000 a\0<blob>",
    "a missing blob": b"100644 a\0" + b"x" * 20,
    "a null submodule": b"160000 a\0" + bytes(20),
    "a cut-off entry": b"100644 a\0<blob>1",
}


@pytest.mark.parametrize("tree", FAULTY_TREES.values(), ids=FAULTY_TREES)
def test_a_faulty_tree_is_left_to_git(stored, tree):
    pack = pack_with((TREE, tree.replace(b"<blob>", stored.blob).replace(b"<tree>", stored.tree)))
    assert stored.index_by_git(pack) is None
    assert not is_accepted(pack, stored)


@pytest.mark.parametrize(
    ("sound", "faulty"),
    [
        (b"Change", b"Cha\0nge"),
        (b"Ter <", b"Ter<"),
        (b"Tess Ter ", b""),
        (b" 17", b" 017"),
        (b" 17", b" 99999999999999"),
        (b"+0100", b"+100"),
        (b"committer ", b"author " + WHO + b"\ncommitter "),
        (b"committer ", b"comitter "),
    ],
)
def test_a_faulty_commit_is_left_to_git(stored, sound, faulty):
    commit = commit_of(stored.tree.hex().encode(), stored.commit.hex().encode())
    assert is_accepted(pack_with((COMMIT, commit)), stored)
    pack = pack_with((COMMIT, commit.replace(sound, faulty)))
    assert stored.index_by_git(pack) is None
    assert not is_accepted(pack, stored)


def test_attributes_pass_only_where_the_parent_has_the_same_file(stored):
    def push(attributes):
        tree = Object(TREE, b"100644 .gitattributes\0" + attributes)
        commit = commit_of(tree.id("sha1").hex().encode(), stored.commit.hex().encode())
        return is_accepted(pack_with(tree, (COMMIT, commit)), stored)

    assert push(stored.read(stored.tree).data.partition(b"\0")[2][:20])
    assert not push(stored.blob)


def test_an_object_that_comes_twice_is_left_to_git(stored):
    assert not is_accepted(pack_with((BLOB, b"twice"), (BLOB, b"twice")), stored)


def test_a_delta_may_not_unfold_beyond_the_limit(stored):
    size = len(stored.read(stored.blob).data)
    delta = bytes([size & 127 | 128, size >> 7, 200, 1]) + b"\x90\x64" * 2
    pack = pack_with((ID_DELTA, delta, stored.blob))
    assert len(check(pack, "sha1", stored, [], 200, 2**20).entries) == 2
    with pytest.raises(NeedsGit):
        check(pack, "sha1", stored, [], 199, 2**20)


def test_a_tiny_pack_with_a_long_delta_is_not_worked_through(stored):
    size = len(stored.read(stored.blob).data)
    pack = pack_with((ID_DELTA, varint(size) + varint(20_000) + b"\x90\x01" * 20_000, stored.blob))
    assert len(pack) < 200
    assert stored.index_by_git(pack) is not None
    with pytest.raises(OverBudget):
        check(pack, "sha1", stored, [], 2**20, 2**20)


def test_without_collision_detection_every_sha1_pack_is_left_to_git(stored, monkeypatch):
    monkeypatch.setattr(hashing, "sha1dc", None)
    assert not is_accepted(pack_with((BLOB, b"text")), stored)


def history_of_edits(folder, object_format, commits):
    work, random = Work.init(folder, object_format), Random(1)
    text, script = random.randbytes(1500).hex(), []
    for number in range(commits):
        text += f"{number}\n"
        script += ["commit refs/heads/main", f"committer {WHO.decode()}", "data 0"]
        script += ["M 100644 inline folder/file", f"data {len(text)}", text]
    work.git("fast-import", "--quiet", stdin="\n".join(script))
    return work


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
@pytest.mark.parametrize("options", [[], ["--delta-base-offset"], ["--index-version=2,100"]])
def test_stored_objects_are_read_as_git_reads_them(tmp_path, object_format, options):
    work, store = history_of_edits(tmp_path / "work", object_format, 30), FileStore(tmp_path)
    name = work.git("pack-objects", "--all", *options, tmp_path / "pack")
    new = NewPack.read(tmp_path, name)
    for file, path in new.sources.items():
        store.keep(file, path)
    kinds = {"commit": COMMIT, "tree": TREE, "blob": BLOB}
    for line in work.git("cat-file", "--batch-all-objects", "--batch-check").splitlines():
        oid, kind, size = line.split()
        with StoredObjects(store, [new.pack], object_format) as objects:
            assert objects.kind_of(bytes.fromhex(oid)) == kinds[kind]
            assert len(objects.read(bytes.fromhex(oid)).data) == int(size)
            with pytest.raises(NeedsGit, match="not stored"):
                objects.kind_of(bytes.fromhex(oid)[::-1])


def test_a_damaged_stored_pack_gives_no_wrong_object(tmp_path):
    blob, store = Object(BLOB, Random(2).randbytes(60)), FileStore(tmp_path)
    pack, contents = write_pack([Entry(blob.id("sha1"), BLOB, 60, None, zlib.compress(blob.data))], "sha1")
    outcomes = set()
    for file, data in contents.items():
        for at in range(len(data)):
            damaged = contents | {file: data[:at] + bytes([data[at] ^ 0x50]) + data[at + 1 :]}
            store.pin(1, damaged, {each.digest: content for each, content in damaged.items()})
            with StoredObjects(store, [pack], "sha1") as objects:
                try:
                    outcomes.add(objects.read(blob.id("sha1")))
                except NeedsGit:
                    outcomes.add(None)
    assert outcomes == {blob, None}


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_thin_packs_that_git_completed_merge_into_short_chains(tmp_path, object_format):
    work, packs = history_of_edits(tmp_path / "work", object_format, 40), []
    for commit in work.git("rev-list", "--reverse", "main").split():
        revisions = f"{commit}\n" + (f"^{commit}^\n" if packs else "")
        thin = work.try_git("pack-objects", "--stdout", "--revs", "--thin", stdin=revisions).stdout
        name = work.git("index-pack", "--stdin", "--fix-thin", stdin=thin).split()[1]
        files = (work.path / f".git/objects/pack/pack-{name}.{suffix}" for suffix in ("pack", "idx"))
        packs.append(entries_of(*(file.read_bytes() for file in files), object_format))

    merged, contents = write_pack(joined(packs), object_format)

    empty = Work.init(tmp_path / "empty", object_format)
    empty.git("index-pack", "--strict", "--stdin", stdin=contents[merged.data])
    index = empty.path / f".git/objects/pack/pack-{merged.name}.idx"
    assert index.read_bytes() == contents[merged.index]
    listing = ("cat-file", "--batch-all-objects", "--batch-check")
    assert empty.git(*listing) == work.git(*listing)
    chains = [line for line in empty.git("verify-pack", "-s", index).splitlines() if "chain length" in line]
    assert 10 <= len(chains) <= 16
