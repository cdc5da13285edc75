"""The snapshot's file format: a header with a checksum, then the state machine's bytes."""

import struct
import zlib

from millpond.cluster.raft.disk import DamagedLog
from millpond.cluster.raft.log import Snapshot

VERSION = 1

_MAGIC = b"MPONDSNP"
_HEADER = struct.Struct(">8sIIQQQ")
_CHECKED = struct.Struct(">QQQ")
HEADER_BYTES = _HEADER.size


def header(snapshot: Snapshot) -> bytes:
    fields = (snapshot.index, snapshot.term, len(snapshot.data))
    checksum = zlib.crc32(snapshot.data, zlib.crc32(_CHECKED.pack(*fields)))
    return _HEADER.pack(_MAGIC, VERSION, checksum, *fields)


def parse(head: bytes, data: bytes) -> Snapshot:
    if len(head) != HEADER_BYTES or not head.startswith(_MAGIC):
        raise DamagedLog("the snapshot's header is damaged")
    _, version, _, index, term, _ = _HEADER.unpack(head)
    if version != VERSION:
        raise DamagedLog(f"the snapshot has format {version}, and this release reads format {VERSION}")
    snapshot = Snapshot(index, term, data)
    if header(snapshot) != head:
        raise DamagedLog("the snapshot is damaged: its checksum does not match")
    return snapshot
