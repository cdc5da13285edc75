"""Reads the header in which a TCP proxy names its client: HAProxy's PROXY protocol, version 1 or 2. Pure."""

from ipaddress import ip_address

from millpond.cluster.errors import InvalidRequest

_TEXT, _BINARY = b"PROXY ", b"\r\n\r\n\0\r\nQUIT\n"
_MAX_LINE, _BINARY_START = 107, 16
_ADDRESS_BYTES = {0x11: 4, 0x21: 16}
"""For TCP over IPv4 and IPv6."""
_LOCAL, _PROXY = 0x20, 0x21


def bytes_missing(start: bytes) -> int:
    """How many more may be read without passing the header's end. 0 if it is whole."""
    if start and _BINARY.startswith(start[: len(_BINARY)]):
        if len(start) < _BINARY_START:
            return _BINARY_START - len(start)
        return _BINARY_START + int.from_bytes(start[14:16]) - len(start)
    if not _TEXT.startswith(start[: len(_TEXT)]):
        raise _invalid()
    if start.endswith(b"\r\n"):
        return 0
    if len(start) >= _MAX_LINE:
        raise _invalid()
    return max(len(_TEXT) - len(start), 1)


def client_in(header: bytes) -> str | None:
    """None if the connection is the proxy's own, such as a health check."""
    if header.startswith(_BINARY):
        if header[12] not in (_LOCAL, _PROXY):
            raise _invalid()
        if header[12] == _LOCAL or not (size := _ADDRESS_BYTES.get(header[13])):
            return None
        if len(header) < _BINARY_START + 2 * size:
            raise _invalid()
        return str(ip_address(header[_BINARY_START : _BINARY_START + size]))
    match header.split():
        case [b"PROXY", b"UNKNOWN", *_]:
            return None
        case [b"PROXY", b"TCP4" | b"TCP6", source, _, _, _] if b"%" not in source:
            try:
                return str(ip_address(source.decode()))
            except ValueError:
                raise _invalid() from None
    raise _invalid()


def _invalid() -> InvalidRequest:
    return InvalidRequest("a trusted proxy sent no valid PROXY header, which ssh_proxy_protocol asks for")
