"""Reads a public key's file for a command."""

import sys
from pathlib import Path

from millpond.cluster.config.settings import decode_text
from millpond.cluster.errors import InvalidRequest

_MAX_BYTES = 256 * 1024


def read_key(file: str) -> str:
    """`-` is the standard input. A comment in an old code page must not keep a key out."""
    if file == "-":
        return decode_text(sys.stdin.buffer.read(_MAX_BYTES), "replace")
    if "\n" in file or "-----" in file or " AAAA" in file:
        raise InvalidRequest(
            "give the path of the key's file, or - for standard input, and not the key itself"
        )
    try:
        with Path(file).expanduser().open("rb") as stream:
            return decode_text(stream.read(_MAX_BYTES), "replace")
    except OSError as error:
        raise InvalidRequest(f"cannot read {file}: {error.strerror}") from None
