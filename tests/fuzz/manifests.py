"""A replica's manifest, and the packed-refs file in it."""

from functools import cache
from random import Random

import msgspec

from millpond.cluster.rpc.messages import ReplicaManifest
from millpond.cluster.state.records import Repository
from millpond.node.git.refs import Ref, RefTable
from tests.fuzz.examples import example_of
from tests.fuzz.target import Target, object_id, ref_name

_TABLES = 8


@cache
def _refs(number):
    """Up to more than a table keeps as recent changes."""
    random, length = Random(number), [40, 64][number % 2]
    return {
        ref_name(random): Ref(object_id(random, length), random.choice([None, object_id(random, length)]))
        for _ in range([0, 1, 2, 3, 5, 8, 40, 300][number])
    }


@cache
def _tables():
    return {(table := RefTable().changed(_refs(n))).checksum: (table, _refs(n)) for n in range(_TABLES)}


def a_manifest(random):
    table, _ = random.choice(list(_tables().values()))
    record = msgspec.structs.replace(example_of(Repository, random), checksum=table.checksum)
    return msgspec.msgpack.encode(ReplicaManifest(record, table.packed()))


def check_packed_refs(data):
    """Parsing never fails. A known checksum means the very refs that were written, in Git's order."""
    table = RefTable.parse(data)
    refs = list(table.under())
    assert [name for name, _ in refs] == sorted(dict(refs))
    again = RefTable.parse(table.packed())
    assert (list(again.under()), again.checksum) == (refs, table.checksum)

    changes = {name: None for name, _ in refs[::50]} | {name + b"+": ref for name, ref in refs[1::50]}
    changed = RefTable.parse(table.changed(changes).packed())
    assert dict(changed.under()) == {name: ref for name, ref in (dict(refs) | changes).items() if ref}
    assert changed.checksum == table.changed(changes).checksum

    if known := _tables().get(table.checksum):
        assert dict(refs) == known[1]
    return bool(known)


def check_manifest(data):
    """What a node does with a peer's manifest, up to the point where it trusts it."""
    try:
        manifest = msgspec.msgpack.decode(data, type=ReplicaManifest)
    except (ValueError, RecursionError):
        return False
    assert msgspec.msgpack.decode(msgspec.msgpack.encode(manifest), type=ReplicaManifest) == manifest
    is_known = check_packed_refs(manifest.packed_refs)
    return is_known and RefTable.parse(manifest.packed_refs).checksum == manifest.record.checksum


TARGETS = {
    "manifest": Target(a_manifest, check_manifest),
    "packed-refs": Target(
        lambda random: random.choice(list(_tables().values()))[0].packed(), check_packed_refs
    ),
}
