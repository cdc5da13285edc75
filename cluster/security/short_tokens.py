"""Tokens that daemons sign with the cluster secret, for one purpose and a short time. None is stored.

A token is `mps_`, its claims in JSON and base64, a dot, and an HMAC in hex.
"""

import base64
import hmac
import time

import msgspec

from millpond.cluster.errors import Unauthenticated
from millpond.cluster.security.secret import ClusterSecret

PREFIX = b"mps_"


class _Claims(msgspec.Struct, frozen=True):
    path: str
    expires_at: int


class LfsClaims(_Claims, frozen=True, tag="lfs"):
    """Git LFS in one repository, as far as an SSH key still allows it."""

    key: bytes
    """The key's SHA-256."""
    may_write: bool


class CheckClaims(_Claims, frozen=True, tag="check"):
    """Reading one repository, with the objects that wait on one node for a pre-receive check."""

    storage_id: str
    incoming_id: str


def sign(secret: ClusterSecret, claims: LfsClaims | CheckClaims) -> str:
    text = PREFIX + base64.urlsafe_b64encode(msgspec.json.encode(claims)).rstrip(b"=")
    return (text + b"." + _signature(secret.signing, text)).decode()


def verify(secret: ClusterSecret, token: bytes) -> LfsClaims | CheckClaims:
    text, _, signature = token.partition(b".")
    if not any(hmac.compare_digest(signature, _signature(each, text)) for each in secret.accepted):
        raise Unauthenticated("the token is not valid")
    data = base64.urlsafe_b64decode(text.removeprefix(PREFIX) + b"==")
    claims: LfsClaims | CheckClaims = msgspec.json.decode(data, type=LfsClaims | CheckClaims)
    if claims.expires_at <= time.time():
        raise Unauthenticated("the token has expired")
    return claims


def _signature(secret: bytes, text: bytes) -> bytes:
    key = hmac.digest(secret, b"millpond short token key", "sha256")
    return hmac.digest(key, text, "sha256").hex().encode()
