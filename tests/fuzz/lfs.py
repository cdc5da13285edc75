"""Git LFS: an origin's batch response, a client's requests, and the index files."""

import hashlib
import json
import tempfile
from pathlib import Path
from urllib.parse import parse_qsl, urlencode

import msgspec

from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.node.git.origin import lfs_batch
from millpond.node.git.origin.failures import Unusable
from millpond.node.storage import lfs_index
from millpond.node.storage.lfs_index import BadIndex, Row
from millpond.router.lfs import batch, wire
from tests.fuzz.target import Target, object_id

_SECRET = "s3cret"
_REQUESTS = (wire.Batch, wire.Object, wire.CreateLock, wire.Page, wire.Unlock)


def _an_object(random):
    return {"oid": object_id(random, 64).decode(), "size": random.getrandbits(random.choice([1, 20, 40]))}


def a_batch_response(random):
    link = {"href": f"https://storage.example/a?sig={_SECRET}", "header": {"X-Token": _SECRET, "Host": "b"}}
    endings = [{"actions": {"download": link}, "authenticated": True}, {"error": {"code": 404}}, {}]
    objects = [_an_object(random) | random.choice(endings) for _ in range(random.randint(1, 3))]
    return json.dumps({"transfer": "basic", "objects": objects}).encode()


def check_batch_response(data):
    assert isinstance(lfs_batch.message_in(data), bytes)
    try:
        answers = lfs_batch.parse(data)
    except Unusable as error:
        assert _SECRET not in str(error) and str(error).isprintable()
        return False
    for answer in answers.values():
        if isinstance(answer, lfs_batch.Link):
            sent = "".join(f"{name}: {value}\n" for name, value in answer.headers.items()).encode()
            assert len(sent.splitlines()) == len(answer.headers) and b"\0" not in sent
            assert not answer.headers.keys() & {"host", "content-length", "transfer-encoding"}
            assert _SECRET not in repr(answer)
        else:
            assert 400 <= answer.code < 600
    return True


def a_request(random):
    """The first byte chooses its kind."""
    objects = [_an_object(random) for _ in range(random.randint(1, 3))]
    bodies = [
        {"operation": random.choice(["upload", "download"]), "objects": objects, "transfers": ["basic"]},
        objects[0],
        {"path": random.choice(["a.bin", "größe/b.bin"]), "ref": {"name": "refs/heads/main"}},
        {"cursor": "a.bin", "limit": random.getrandbits(12)},
        {"force": True},
    ]
    kind = random.randrange(len(_REQUESTS))
    return bytes([kind]) + json.dumps(bodies[kind], ensure_ascii=random.random() < 0.5).encode()


def check_request(data):
    try:
        asked = wire.decode(data[1:], _REQUESTS[sum(data[:1]) % len(_REQUESTS)])
        if isinstance(asked, wire.Object):
            asked = asked.checked()
    except (InvalidRequest, TooLarge) as error:
        msgspec.json.encode(str(error))
        return False
    if isinstance(asked, wire.Batch):
        answers = batch.Answers("app", "http://router/app.git/info/lfs", None, 2**30).to(asked, {}, {})
        assert len(json.loads(msgspec.json.encode(answers))) == len(asked.objects)
        asked = batch.files_in(asked)
        assert all(bytes.fromhex(each.digest).hex() == each.digest and each.size >= 0 for each in asked)
    _require_fit_for_a_node(asked)
    return True


def a_locks_query(random):
    fields = {"path": "größe/a b.bin", "id": "17", "cursor": "a.bin", "limit": random.getrandbits(12)}
    return urlencode([("limit", fields["limit"]), *random.sample(list(fields.items()), 2)]).encode()


def check_locks_query(data):
    try:
        asked = wire.from_query(dict(parse_qsl(data.decode(errors="replace"))), wire.ListLocks)
    except InvalidRequest:
        return False
    _require_fit_for_a_node(asked)
    return True


def _require_fit_for_a_node(asked):
    if isinstance(asked, wire.Page):
        assert 0 < asked.size <= wire.MAX_LOCKS
        asked = msgspec.structs.replace(asked, limit=asked.size)
    msgspec.msgpack.encode(asked)


def an_index(random):
    def row():
        return Row(
            random.randbytes(32), random.getrandbits(40), random.getrandbits(31), random.random() < 0.5
        )

    return lfs_index.build(row() for _ in range(random.randint(1, 6))).data


def check_index(data):
    """The checksum is that of the input, as it is for an index that a client uploads."""
    digest, absent = hashlib.sha256(data).hexdigest(), hashlib.sha256(b"absent" + data).digest()
    with tempfile.NamedTemporaryFile(buffering=0) as file:
        file.write(data)
        path = Path(file.name)
        try:
            assert lfs_index.find(path, [absent]) == []
            rows = list(lfs_index.read(path, digest))
        except BadIndex:
            return False
        assert lfs_index.find(path, [row.oid for row in rows]) == rows
        rebuilt = lfs_index.build(rows)
        assert rebuilt.index.objects == lfs_index.count(rebuilt.index.file) == len(rows)
        file.seek(0)
        file.write(rebuilt.data)
        assert list(lfs_index.read(path, rebuilt.index.file.digest)) == rows
    return True


TARGETS = {
    "origin-lfs-batch": Target(a_batch_response, check_batch_response),
    "lfs-request": Target(a_request, check_request),
    "lfs-locks-query": Target(a_locks_query, check_locks_query),
    "lfs-index": Target(an_index, check_index),
}
