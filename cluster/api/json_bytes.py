"""Git's names and messages are bytes, and JSON has only text.

So a field `x` always has text, with U+FFFD for what is not UTF-8, and only then `x_base64` has the bytes.
"""

from millpond.cluster.errors import InvalidRequest


def shown(data: bytes) -> tuple[str, bytes | None]:
    """The two fields of an answer."""
    try:
        return data.decode(), None
    except UnicodeDecodeError:
        return data.decode(errors="replace"), data


def given(field: str, text: str | None, exact: bytes | None) -> bytes:
    """From the two fields of a request. The bytes win, so that an answer's pair can be sent back as it is."""
    if exact is not None:
        return exact
    if text is None:
        raise InvalidRequest(f"the field '{field}' is required, or else '{field}_base64'")
    return text.encode()


def as_bytes(value: str | bytes) -> bytes:
    """For a client. Text may have surrogate escapes, as Python's file names do."""
    return value if isinstance(value, bytes) else value.encode(errors="surrogateescape")
