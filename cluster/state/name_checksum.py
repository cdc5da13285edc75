"""A checksum of the names and placements in a storage set, which PostgreSQL keeps in the same way."""

import hashlib

from millpond.cluster.state.records import Repository


def name_checksum(record: Repository | None) -> int:
    """One repository's share of its set's checksum. It must match `name_checksum` in the SQL schema."""
    if record is None or record.path is None:
        return 0
    digest = hashlib.sha256(f"{record.id} {record.epoch} {record.path}".encode()).digest()
    return int.from_bytes(digest[:8], signed=True)
