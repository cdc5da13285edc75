"""Encrypts what the cluster must store and use again, such as an origin's password.

A sealed value is a format byte, eight bytes that name the key, a nonce, and the AES-GCM ciphertext.
"""

import hmac
import os

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from millpond.cluster.security.secret import ClusterSecret

_FORMAT = b"\1"
_LABEL_BYTES = 9
_NONCE_BYTES = 12


def seal(secret: ClusterSecret, plain: bytes) -> bytes:
    label, nonce = _label(secret.signing), os.urandom(_NONCE_BYTES)
    return label + nonce + _cipher(secret.signing).encrypt(nonce, plain, label)


def unseal(secret: ClusterSecret, sealed: bytes) -> bytes | None:
    """None if another cluster sealed it, or a secret that has been rotated out."""
    label, rest = sealed[:_LABEL_BYTES], sealed[_LABEL_BYTES:]
    nonce, ciphertext = rest[:_NONCE_BYTES], rest[_NONCE_BYTES:]
    for each in secret.accepted:
        if _label(each) == label:
            try:
                return _cipher(each).decrypt(nonce, ciphertext, label)
            except (InvalidTag, ValueError):
                return None
    return None


def resealed(secret: ClusterSecret, sealed: bytes) -> bytes | None:
    """The value sealed with the current secret. None if it already is, or if it cannot be unsealed."""
    if sealed.startswith(_label(secret.signing)) or (plain := unseal(secret, sealed)) is None:
        return None
    return seal(secret, plain)


def _label(secret: bytes) -> bytes:
    return (_FORMAT + hmac.digest(secret, b"millpond sealing label", "sha256"))[:_LABEL_BYTES]


def _cipher(secret: bytes) -> AESGCM:
    return AESGCM(hmac.digest(secret, b"millpond sealing key", "sha256"))
