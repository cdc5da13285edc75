"""Reads an issuer's public key, from which the algorithm of its tokens follows."""

import hashlib
import re
from typing import Literal, NamedTuple

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.security.public_keys import require_not_private, require_strong

Algorithm = Literal["EdDSA", "ES256", "RS256"]
PublicKey = ed25519.Ed25519PublicKey | ec.EllipticCurvePublicKey | rsa.RSAPublicKey

_NEW_KEY = "make one with `openssl genpkey -algorithm ed25519`"
_BLOCK = re.compile(r"-----BEGIN (PUBLIC KEY|RSA PUBLIC KEY|CERTIFICATE)-----([^-]*)-----END \1-----")


class IssuerKey(NamedTuple):
    algorithm: Algorithm
    key: PublicKey

    @property
    def pem(self) -> str:
        form = serialization.PublicFormat.SubjectPublicKeyInfo
        return self.key.public_bytes(serialization.Encoding.PEM, form).decode()

    @property
    def id(self) -> str:
        return hashlib.sha256(self.pem.encode()).hexdigest()[:16]


def parse(text: str) -> IssuerKey:
    """A public key or a certificate in PEM, with any line breaks, escaped ones too."""
    require_not_private(text, "give the public one, which `openssl pkey -pubout` prints")
    if len(blocks := _BLOCK.findall(text)) != 1:
        raise InvalidRequest(
            f"that has {len(blocks)} keys; add one at a time"
            if blocks
            else "that is not a public key in PEM, which begins with -----BEGIN PUBLIC KEY-----"
        )
    label, body = blocks[0]
    body = re.sub(r"\s|\\[nr]", "", body)
    lines = "\n".join(body[at : at + 64] for at in range(0, len(body), 64))
    pem = f"-----BEGIN {label}-----\n{lines}\n-----END {label}-----\n".encode(errors="replace")
    try:
        is_certificate = label == "CERTIFICATE"
        key = (
            x509.load_pem_x509_certificate(pem).public_key()
            if is_certificate
            else serialization.load_pem_public_key(pem)
        )
    except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
        raise InvalidRequest("that key is damaged or cut short; copy it again") from None
    require_strong(key, _NEW_KEY)
    if isinstance(key, ed25519.Ed25519PublicKey):
        return IssuerKey("EdDSA", key)
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return IssuerKey("ES256", key)
    if isinstance(key, rsa.RSAPublicKey):
        return IssuerKey("RS256", key)
    raise InvalidRequest(
        f"that kind of key is not accepted, only Ed25519, ECDSA on P-256 and RSA; {_NEW_KEY}"
    )
