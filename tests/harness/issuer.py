"""A forge that signs its own tokens."""

import itertools
import time

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

_NEW_KEY = {
    "EdDSA": ed25519.Ed25519PrivateKey.generate,
    "ES256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "RS256": lambda: rsa.generate_private_key(65537, 2048),
}
_names = (f"forge-{number}" for number in itertools.count(1))


def public_pem(key):
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(serialization.Encoding.PEM, form).decode()


class Forge:
    def __init__(self, algorithm="EdDSA", name=None):
        self.name, self.algorithm, self.key = name or next(_names), algorithm, _NEW_KEY[algorithm]()

    @property
    def pem(self):
        return public_pem(self.key)

    def register(self, cluster, access="admin", patterns=("*",), **options):
        self.issuer = cluster.client.issuers.create(self.name, self.pem, patterns, access, **options)
        return self

    def claims(self, access="write", *patterns, **others):
        """A claim that is None is left out."""
        usual = {"iss": self.name, "sub": "ada", "aud": "millpond", "exp": int(time.time()) + 600}
        claims = usual | {"access": access, "repositories": list(patterns or ["*"])} | others
        return {name: value for name, value in claims.items() if value is not None}

    def sign(self, *args, **options):
        return jwt.encode(self.claims(*args, **options), self.key, self.algorithm)
