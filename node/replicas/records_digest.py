"""One checksum over all the records of a set, by which routers see that two members have come to differ."""

import hashlib

import msgspec

from millpond.cluster.state.records import Repository


class RecordsDigest:
    """Members that have applied the same entries have the same value, in whatever steps they got there."""

    def __init__(self) -> None:
        self._parts: dict[int, int] = {}
        self._changed: dict[int, Repository | None] = {}
        self._value = 0

    def note(self, repository_id: int, record: Repository | None) -> None:
        """None removes it. The hashing is left for later, so that a push does not pay for it."""
        self._changed[repository_id] = record

    def value(self) -> int:
        while self._changed:
            repository_id, record = self._changed.popitem()
            self._value ^= self._parts.pop(repository_id, 0)
            if record:
                self._parts[repository_id] = part = _part(record)
                self._value ^= part
        return self._value


def _part(record: Repository) -> int:
    # Nodes of different releases are compared, so other facts would need another field in SetStatus.
    packs = sorted(pack.name for pack in record.packs)
    facts = (record.id, record.epoch, record.generation, record.checksum, record.head, packs)
    return int.from_bytes(hashlib.sha256(msgspec.msgpack.encode(facts)).digest()[:7])
