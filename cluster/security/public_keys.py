"""What no public key may be, whether it is a user's for SSH or an issuer's for signed tokens."""

import re

from cryptography.hazmat.primitives.asymmetric import ed25519, rsa

from millpond.cluster.errors import InvalidRequest

_PRIVATE = re.compile(r"PRIVATE KEY-*\s*(?:-|FILE)|PuTTY-User-Key-File|b3BlbnNzaC1rZXktdjE|\"d\"\s*:")
"""PEM and its relatives, PuTTY's format, OpenSSH's without its first line, and a JWK."""
_MIN_RSA_BITS, _MAX_RSA_BITS = 2048, 16384

_PRIME = 2**255 - 19
_ORDER_EIGHT = 0x7A03AC9277FDC74EC6CC392CFA53202A0F67100D760B3CBA4FD84D3D706A17C7
_SMALL_ORDER = {0, 1, _PRIME - 1, _ORDER_EIGHT, _PRIME - _ORDER_EIGHT}
"""The y of each point on Ed25519's curve whose order divides 8. Anybody can sign for such a key."""


def require_not_private(text: str, advice: str) -> None:
    if _PRIVATE.search(text):
        raise InvalidRequest(f"that is a private key, and it has not been stored; {advice}")


def require_strong(key: object, advice: str) -> None:
    if isinstance(key, rsa.RSAPublicKey):
        if key.key_size < _MIN_RSA_BITS:
            raise InvalidRequest(
                f"that RSA key is too weak: it has {key.key_size} bits, and needs {_MIN_RSA_BITS}; {advice}"
            )
        if key.key_size > _MAX_RSA_BITS:
            raise InvalidRequest(
                f"that RSA key has over {_MAX_RSA_BITS} bits, too many to check quickly; {advice}"
            )
    elif isinstance(key, ed25519.Ed25519PublicKey):
        y = int.from_bytes(key.public_bytes_raw(), "little") % 2**255
        if y % _PRIME in _SMALL_ORDER:
            raise InvalidRequest(f"that Ed25519 key is weak, since anybody can sign for it; {advice}")
