"""Checks a file against its SHA-256 while it is being sent."""

import hashlib
from collections.abc import Iterable, Iterator

from millpond.cluster.state.records import File


def verified(file: File, chunks: Iterable[bytes], mismatch: Exception) -> Iterator[bytes]:
    """The last chunk is yielded only if the digest matches, so no reader gets all of a damaged file."""
    digest, size, last = hashlib.sha256(), 0, b""
    for chunk in filter(None, chunks):
        if (size := size + len(chunk)) > file.size:
            raise mismatch
        if last:
            yield last
        digest.update(last := chunk)
    if File(digest.hexdigest(), size) != file:
        raise mismatch
    yield last
