"""Splits a signed commit or tag into its signature and the signed text, as git does to verify it. Pure."""

import re

from millpond.cluster.rpc.browse import Signed

_HEADERS = {40: b"gpgsig", 64: b"gpgsig-sha256"}
_SIGNATURE_FIELD = re.compile(rb"^(gpgsig[^ \n]*) ?(.*\n?(?: .*\n?)*)", re.MULTILINE)
_ARMOR = re.compile(
    rb"^-----BEGIN (?:PGP SIGNATURE|PGP MESSAGE|SIGNED MESSAGE|SSH SIGNATURE)-----", re.MULTILINE
)


def of_commit(oid: bytes, data: bytes) -> Signed | None:
    """A commit can have a signature for each object format, and none of them signs another."""
    fields = _SIGNATURE_FIELD.findall(data, 0, _end_of_header(data))
    signature = b"".join(value.replace(b"\n ", b"\n") for name, value in fields if name == _HEADERS[len(oid)])
    return Signed(signature, _without_signature_fields(data)) if signature else None


def of_tag(data: bytes) -> Signed | None:
    """The signature is the end of the message, from the last line that could begin one."""
    start = max((found.start() for found in _ARMOR.finditer(data, _end_of_header(data))), default=None)
    return None if start is None else Signed(data[start:], _without_signature_fields(data[:start]))


def _end_of_header(data: bytes) -> int:
    return data.find(b"\n\n") + 1 or len(data)


def _without_signature_fields(data: bytes) -> bytes:
    end = _end_of_header(data)
    return _SIGNATURE_FIELD.sub(b"", data[:end]) + data[end:]
