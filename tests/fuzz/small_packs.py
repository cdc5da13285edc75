"""The check of small packs, against git: whatever it accepts, `index-pack --strict` must accept too."""

import functools
import hashlib
import re
import tempfile
import zlib
from pathlib import Path

from millpond.node.git.small_packs.check import check
from millpond.node.git.small_packs.encoding import (
    BLOB,
    COMMIT,
    ID_DELTA,
    OFFSET_DELTA,
    TREE,
    Object,
    write_pack,
)
from millpond.node.git.small_packs.hashing import NeedsGit
from millpond.node.git.small_packs.joining import entries_of
from tests.fuzz.target import Target, scratch_repository
from tests.harness.git import git, try_git

FORMATS = ["sha1", "sha256"]
WHO = b"Tess Ter <tess@example.com> 1700000000 +0100"
_NAMES = {COMMIT: "commit", TREE: "tree", BLOB: "blob"}
_BETWEEN_ENTRIES = b"<next>"


def id_of(found, object_format):
    return hashlib.new(
        object_format, b"%b %d\0%b" % (_NAMES[found.kind].encode(), len(found.data), found.data)
    ).digest()


def commit_of(tree, *parents):
    lines = [b"tree " + tree, *(b"parent " + parent for parent in parents)]
    return b"\n".join([*lines, b"author " + WHO, b"committer " + WHO, b"", b"Change\n"])


class StoredHistory:
    """One commit, in memory for the check and in a repository for git."""

    def __init__(self, object_format):
        self.object_format, self.path = object_format, scratch_repository(object_format)
        self.objects = {}
        self.blob = self._add(BLOB, b"".join(b"line %d\n" % n for n in range(40)))
        attributes = self._add(BLOB, b"*.bin binary\n")
        self.tree = self._add(TREE, b"100644 .gitattributes\0%b100644 file\0%b" % (attributes, self.blob))
        self.commit = self._add(COMMIT, commit_of(self.tree.hex().encode()))

    def read(self, oid):
        if oid not in self.objects:
            raise NeedsGit
        return self.objects[oid]

    def kind_of(self, oid):
        return self.read(oid).kind

    def index_by_git(self, pack):
        """None if git refuses the pack, or warns of anything."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "pack").mkdir()
            env = {
                "GIT_OBJECT_DIRECTORY": folder,
                "GIT_ALTERNATE_OBJECT_DIRECTORIES": str(self.path / "objects"),
            }
            done = try_git(self.path, "index-pack", "--strict", "--stdin", "--fix-thin", stdin=pack, env=env)
            return (
                None if done.returncode or done.stderr else next(Path(folder).glob("pack/*.idx")).read_bytes()
            )

    def _add(self, kind, data):
        oid = bytes.fromhex(git(self.path, "hash-object", "-w", "-t", _NAMES[kind], "--stdin", stdin=data))
        self.objects[oid] = Object(kind, data)
        return oid


stored_history = functools.cache(StoredHistory)


def varint(number):
    return bytes([number & 127 | 128]) + varint(number >> 7) if number > 127 else bytes([number])


def entry(kind, content, base=b""):
    low, high = len(content) & 15, len(content) >> 4
    header = bytes([128 | kind << 4 | low]) + varint(high) if high else bytes([kind << 4 | low])
    return header + base + zlib.compress(content)


def unsealed(entries):
    return b"PACK\0\0\0\2" + len(entries).to_bytes(4) + b"".join(entries)


def sealed(body, object_format):
    return body + hashlib.new(object_format, body).digest()


def is_accepted(pack, stored):
    """If so, git agrees, and would have made the same index of the pack that is stored."""
    object_format = stored.object_format
    try:
        checked = check(pack, object_format, stored, [], 2**20, 2**20)
    except NeedsGit:
        return False
    theirs = stored.index_by_git(pack)
    assert theirs is not None, "git refuses it"
    assert theirs[1028:].startswith(len(checked.objects).to_bytes(4) + b"".join(sorted(checked.objects)))
    written, contents = write_pack(checked.entries, object_format)
    assert stored.index_by_git(contents[written.data]) == contents[written.index]
    again = entries_of(contents[written.data], contents[written.index], object_format)
    assert [(each.oid, each.deflated) for each in again] == [(e.oid, e.deflated) for e in checked.entries]
    return True


def _appending(base_size, added):
    return (
        varint(base_size)
        + varint(base_size + len(added))
        + b"\xb0"
        + base_size.to_bytes(2, "little")
        + bytes([len(added)])
        + added
    )


def some_objects(random):
    """The first byte chooses the object format, and each entry's first byte its type.

    `<n>` and `<#n>` stand for the binary and the hex id of the stored blob, tree and commit and then of each
    whole object, so that a mutation does not break the links to what it changes.
    """
    choice = random.randrange(2)
    stored, text = stored_history(FORMATS[choice]), random.randbytes(10)
    names = random.sample([b".github", b".gitignore", b"a", b"a.b", b"a0", "größe".encode(), b"git~"], 3)
    inner = b"".join(b"%b %b\0<3>" % (random.choice([b"100644", b"100755"]), name) for name in sorted(names))
    outer = b"100644 a.b\0<0>40000 a\0<4>120000 link\0<3>160000 module\0<2>"
    blob_size, tree_size = (len(stored.objects[oid].data) for oid in (stored.blob, stored.tree))
    entries = [
        bytes([BLOB]) + text,
        bytes([OFFSET_DELTA]) + _appending(len(text), b"more"),
        bytes([TREE]) + inner,
        bytes([TREE]) + outer,
        bytes([COMMIT]) + commit_of(b"<#5>", b"<#2>"),
        bytes([ID_DELTA]) + b"<0>" + _appending(blob_size, text),
        bytes([ID_DELTA]) + b"<1>" + _appending(tree_size, b"100644 new\0" + stored.blob),
    ]
    return bytes([choice]) + _BETWEEN_ENTRIES.join(entries[: random.choice([2, 4, 5, 6, 7])])


def _unsealed_pack_of(data):
    stored = stored_history(FORMATS[int.from_bytes(data[:1]) % 2])
    ids, entries, width = [stored.blob, stored.tree, stored.commit], [], len(stored.blob)

    def expand(found):
        oid = ids[int(found[2]) % len(ids)]
        return oid.hex().encode() if found[1] else oid

    for section in filter(None, data[1:].split(_BETWEEN_ENTRIES)):
        kind, content, base = section[0] & 7, re.sub(rb"<(#?)(\d)>", expand, section[1:]), b""
        if kind == ID_DELTA:
            base, content = content[:width], content[width:]
        elif kind == OFFSET_DELTA:
            base = bytes([sum(map(len, entries[-1:])) & 127])
        elif kind in _NAMES:
            ids.append(id_of(Object(kind, content), stored.object_format))
        entries.append(entry(kind, content, base))
    return unsealed(entries)


def a_pack(random):
    data = some_objects(random)
    return data[:1] + _unsealed_pack_of(data)


def check_pack(data):
    """The pack lacks its checksum, which no mutation would get right."""
    object_format = FORMATS[int.from_bytes(data[:1]) % 2]
    return is_accepted(sealed(data[1:], object_format), stored_history(object_format))


def check_objects(data):
    return check_pack(data[:1] + _unsealed_pack_of(data))


TARGETS = {
    "small-pack": Target(a_pack, check_pack),
    "small-pack-objects": Target(some_objects, check_objects),
}
