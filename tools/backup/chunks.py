"""Cuts a stream of bytes into pieces of one size."""

from collections.abc import Iterable, Iterator


def in_pieces(chunks: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Only the last piece may be shorter, and none is empty."""
    pending: list[memoryview] = []
    missing = size
    for chunk in chunks:
        rest = memoryview(chunk)
        while len(rest) >= missing:
            piece, rest = b"".join([*pending, rest[:missing]]), rest[missing:]
            pending, missing = [], size
            yield piece
        if rest:
            pending.append(rest)
            missing -= len(rest)
    if pending:
        yield b"".join(pending)
