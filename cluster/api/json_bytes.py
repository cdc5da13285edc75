"""Carries Git's names and messages, which are bytes, in JSON, which has only text.

A field `x` always has text, with U+FFFD for what is not UTF-8. Only in that case does `x_base64` have the
exact bytes.
"""

from millpond.cluster.errors import InvalidRequest


def shown(data: bytes) -> tuple[str, bytes | None]:
    """The fields `x` and `x_base64` of a response."""
    try:
        return data.decode(), None
    except UnicodeDecodeError:
        return data.decode(errors="replace"), data


def given(field: str, text: str | None, exact: bytes | None) -> bytes:
    """The value of a request's two fields. The bytes win, so a response's pair can be sent back unchanged."""
    if exact is not None:
        return exact
    if text is None:
        raise InvalidRequest(f"the field '{field}' is required, or else '{field}_base64'")
    return text.encode()


def as_bytes(value: str | bytes) -> bytes:
    """For a client. Text may have surrogate escapes, as Python's file names do."""
    return value if isinstance(value, bytes) else value.encode(errors="surrogateescape")
