"""A checksum of the names and placements in a storage set, which PostgreSQL keeps in the same way."""

from collections.abc import Iterable
from hashlib import sha256

from millpond.cluster.state.records import Repository


def name_checksum(record: Repository | None) -> int:
    """One repository's share of its set's checksum."""
    return checksum_of_names([record] if record else [])


def checksum_of_names(records: Iterable[Repository]) -> int:
    """The XOR of their shares. Each must match `name_checksum` in the SQL schema."""
    digests, as_number = 0, int.from_bytes
    for record in records:
        if record.path is not None:
            digests ^= as_number(sha256(f"{record.id} {record.epoch} {record.path}".encode()).digest())
    return as_number(digests.to_bytes(32)[:8], signed=True)
