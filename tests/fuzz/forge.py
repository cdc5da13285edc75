"""The API's reads and merges: stored commits and tags, git's output, and a caller's parameters."""

import functools
import tempfile
import zlib
from contextlib import contextmanager
from pathlib import Path

import msgspec

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.rpc.browse import TreePosition
from millpond.node.browse import parsing, search, signatures
from millpond.node.edits import objects, stored_commits
from millpond.node.edits.merge_output import MergeOutput
from millpond.node.git import fsck
from millpond.router.api import browse_query, browse_responses
from tests.fuzz.target import Target, chunkings, object_id, ref_name, scratch_repository
from tests.harness.git import GIT, git, try_git

_ARMOR = b"-----BEGIN SSH SIGNATURE-----\nU1NIU0lH\n-----END SSH SIGNATURE-----\n"
_ENCODINGS = [b"ISO-8859-1", b"Shift_JIS", b"UTF-16", b"hex"]
_TEXTS = [b"plain", "größe".encode(), b"gr\xf6\xdfe", b"a: b\tc\r", b"\x83e\x83X\x83g"]


@functools.cache
def _repository():
    path = scratch_repository("sha1")
    # Or each fsck starts two more processes.
    for feature in ("core.commitGraph", "core.multiPackIndex"):
        git(path, "config", feature, "false")
    for fault in (*fsck.TOLERATED, *fsck.acceptable_to(GIT)):
        git(path, "config", f"fsck.{fault}", "ignore")
    return path


@contextmanager
def _stored(kind, data):
    """Its id, and a git that has it. The id is None if no repository may store it."""
    oid = objects.id_of(kind, data, "sha1")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, oid[:2].decode(), oid[2:].decode())
        file.parent.mkdir()
        file.write_bytes(zlib.compress(objects.with_header(kind, data), 1))
        run = functools.partial(try_git, _repository(), env={"GIT_OBJECT_DIRECTORY": folder})
        yield None if run("fsck", "--strict").returncode else oid, run


def _a_person(random):
    time = random.getrandbits(random.choice([31, 40, 59]))
    zone = random.choice([b"+0000", b"-0330", b"+9999"])
    return b"%b <a@example.com> %d %b" % (random.choice(_TEXTS), time, zone)


def a_commit(random):
    lines = [
        b"tree " + object_id(random),
        *(b"parent " + object_id(random) for _ in range(random.randint(0, 3))),
        b"author " + _a_person(random),
        b"committer " + _a_person(random),
        *random.choice([[], [b"encoding " + random.choice(_ENCODINGS)]]),
        *random.choice([[], [b"gpgsig " + _ARMOR.strip().replace(b"\n", b"\n ")]]),
    ]
    return b"%b\n\n%b\n" % (b"\n".join(lines), random.choice(_TEXTS))


def check_commit(data):
    with _stored("commit", data) as (oid, run):
        if oid is None:
            return False
        shown = run("rev-list", "--no-walk", "--no-commit-header", "--format=%T %P", oid)
    tree, *parents = shown.stdout.split()
    commit, copied = parsing.commit_of(oid, data), stored_commits._parse(oid, data, b"")
    assert (commit.tree, commit.parents) == (copied.tree, copied.parents) == (tree, parents)
    msgspec.json.encode(browse_responses.commit(commit))
    if signed := signatures.of_commit(oid, data):
        assert signatures.of_commit(oid, signed.text) is None
        assert parsing.links_of(signed.text) == (tree, parents)
        assert signed.text.partition(b"\n\n")[2] == data.partition(b"\n\n")[2]
    return True


def a_tag(random):
    lines = [
        b"object " + object_id(random),
        b"type " + random.choice([b"commit", b"tree", b"blob", b"tag"]),
        b"tag " + random.choice(_TEXTS),
        *random.choice([[], [b"tagger " + _a_person(random)]]),
    ]
    return b"%b\n\n%b\n%b" % (b"\n".join(lines), random.choice(_TEXTS), random.choice([b"", _ARMOR]))


def check_tag(data):
    with _stored("tag", data) as (oid, _):
        if oid is None:
            return False
    tag = parsing.tag_of(oid, data)
    # Git has checked it, so these are its first three lines.
    target, kind, name = (line.partition(b" ")[2] for line in data.split(b"\n")[:3])
    assert (tag.target, tag.target_kind.encode()) == (target.lower(), kind)
    assert name.startswith(tag.name) and (tag.name == name or tag.truncated)
    assert tag.signed is None or data.endswith(tag.message + tag.signed.signature)
    msgspec.json.encode(browse_responses.tag(tag))
    return True


def some_matches(random):
    def match():
        text = random.choice(_TEXTS) * random.choice([1, 1, 1, 2000])
        return b"%b:%b\0%d\0%b\n" % (object_id(random), ref_name(random), random.getrandbits(12), text)

    return b"".join(match() for _ in range(random.randint(2, 6)))


def check_matches(data):
    results = []
    for chunks in chunkings(data):
        page = search._Page(skip=1, limit=3)
        for chunk in chunks:
            page.feed(chunk)
        results.append((page.matches, page.has_more))
    assert results[0] == results[1]
    assert len(page.matches) <= 3 and all(len(each.text) <= search.MAX_TEXT for each in page.matches)
    return bool(page.matches)


def a_merge_output(random):
    old, new = ref_name(random), ref_name(random)
    stages = [b"100644 %b %d\t%b" % (object_id(random), stage, new) for stage in (1, 2, 3)]
    kind = random.choice([b"CONFLICT (contents)", b"CONFLICT (rename involved in collision)"])
    messages = [b"1", new, b"Auto-merging", b"Auto-merging\n", b"2", new, old, kind, b"CONFLICT\n"]
    return b"\0".join([object_id(random), *stages, b"", *messages, b""])


def check_merge_output(data):
    results = []
    for chunks in chunkings(data):
        output = MergeOutput()
        for chunk in chunks:
            output.feed(chunk)
        results.append((output.tree, output.stages, output.collisions))
    assert results[0] == results[1]
    return bool(output.stages)


_CURSORS = [
    (lambda cursor: (browse_query.after_ref(cursor),), browse_query.ref_cursor),
    (browse_query.place_among_refs, browse_query.selected_ref_cursor),
    (browse_query.place_in_list, browse_query.list_cursor),
    (browse_query.place_in_history, browse_query.history_cursor),
    (lambda cursor: (browse_query.place_in_tree(cursor),), browse_query.tree_cursor),
]


def a_cursor(random):
    """The first byte chooses its kind."""
    oid, number = object_id(random, random.choice([40, 64])), random.getrandbits(20)
    other, name = random.choice([None, object_id(random)]), ref_name(random)
    places = [(name,), (number, name, other), (oid, number), (oid, number, other)]
    places.append((TreePosition(oid, (number, 0)),))
    kind = random.randrange(len(_CURSORS))
    return bytes([kind]) + _CURSORS[kind][1](*places[kind]).encode()


def check_cursor(data):
    read, write = _CURSORS[sum(data[:1]) % len(_CURSORS)]
    try:
        place = read(data[1:].decode(errors="surrogateescape"))
    except InvalidRequest as error:
        msgspec.json.encode(str(error))
        return False
    assert read(write(*place)) == place
    msgspec.msgpack.encode(place)
    return True


_PARAMETERS = {
    "path": [b"src/a.c", b"/gr\xf6\xdfe/"],
    "text": _TEXTS,
    "line": [b"1", b"2147483647"],
    "time": [b"2024-02-29T10:00:00Z", b"9999-12-31T23:59:59.999999-01:00"],
    "flag": [b"true", b"FALSE"],
}


def a_parameter(random):
    """The first byte chooses its kind."""
    kind = random.randrange(len(_PARAMETERS))
    return bytes([kind]) + random.choice(list(_PARAMETERS.values())[kind])


def check_parameter(data):
    kind = list(_PARAMETERS)[sum(data[:1]) % len(_PARAMETERS)]
    try:
        value = getattr(browse_query.Query({"given": data[1:]}), kind)("given")
    except InvalidRequest as error:
        msgspec.json.encode(str(error))
        return False
    assert b"\0" not in value if isinstance(value, bytes) else value >= 0
    msgspec.msgpack.encode(value)
    return True


TARGETS = {
    "stored-commit": Target(a_commit, check_commit),
    "stored-tag": Target(a_tag, check_tag),
    "grep-output": Target(some_matches, check_matches),
    "merge-output": Target(a_merge_output, check_merge_output),
    "browse-cursor": Target(a_cursor, check_cursor),
    "browse-parameter": Target(a_parameter, check_parameter),
}
