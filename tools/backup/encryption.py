"""How names and bytes are stored: as they are in format 1, and encrypted in format 2.

An encrypted file is a sequence of chunks in AES-256-GCM-SIV, under a key that is derived from its name. A
chunk's nonce has its number, and says whether it is the last. So a chunk that is moved, dropped or taken from
another file is noticed. The same file always gives the same bytes, which lets an upload resume. GCM-SIV makes
that safe even if one name is written with two contents, as after a damaged download.
"""

import hashlib
import hmac
import os
from collections.abc import Iterable, Iterator
from typing import Protocol, Self

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from millpond.tools.backup.chunks import in_pieces

_CHUNK = 1024 * 1024
_TAG = 16


class NotAuthentic(Exception):
    """These bytes were not written under this name with this key."""


class Encoding(Protocol):
    unit: int
    """Stored bytes can be decoded up to any multiple of this."""

    def name_for(self, digest: str) -> str: ...

    def stored_size(self, size: int) -> int: ...

    def encode(self, name: str, size: int, chunks: Iterable[bytes], offset: int = 0) -> Iterator[bytes]:
        """`chunks` are those of a file of `size` bytes from `offset` on, which is where a unit ends."""

    def decode(self, name: str, stored_size: int, chunks: Iterable[bytes]) -> Iterator[bytes]:
        """`chunks` may end early. The caller checks that it has got the whole file."""


class Plain:
    unit = 1

    def name_for(self, digest: str) -> str:
        return digest

    def stored_size(self, size: int) -> int:
        return size

    def encode(self, name: str, size: int, chunks: Iterable[bytes], offset: int = 0) -> Iterator[bytes]:
        return iter(chunks)

    def decode(self, name: str, stored_size: int, chunks: Iterable[bytes]) -> Iterator[bytes]:
        return iter(chunks)


class KeyCheck(msgspec.Struct, frozen=True):
    """In the marker. `sha256` covers the other two, so that damage to them is not taken for a wrong key."""

    salt: str
    check: str
    sha256: str

    @classmethod
    def of(cls, salt: str, check: str) -> Self:
        return cls(salt, check, hashlib.sha256(f"{salt} {check}".encode()).hexdigest())

    @property
    def is_sound(self) -> bool:
        return self == self.of(self.salt, self.check)


class Encrypted:
    unit = _CHUNK + _TAG

    def __init__(self, key: bytes, salt: str | None = None) -> None:
        salt = salt or os.urandom(16).hex()
        self._root = Scrypt(salt.encode(), length=32, n=2**15, r=8, p=1).derive(key)
        self.key_check = KeyCheck.of(salt, self._derive("check").hex())

    def name_for(self, digest: str) -> str:
        """The digest itself would show whether the backup has a file that one knows."""
        return self._derive(f"name {digest}").hex()

    def stored_size(self, size: int) -> int:
        return size + _TAG * max(1, -(-size // _CHUNK))

    def encode(self, name: str, size: int, chunks: Iterable[bytes], offset: int = 0) -> Iterator[bytes]:
        cipher, last = self._cipher(name), max(0, size - 1) // _CHUNK
        for number, piece in enumerate(in_pieces(chunks, _CHUNK), offset // _CHUNK):
            yield cipher.encrypt(_nonce(number, last), piece, None)
        if not size:
            yield cipher.encrypt(_nonce(0, 0), b"", None)

    def decode(self, name: str, stored_size: int, chunks: Iterable[bytes]) -> Iterator[bytes]:
        cipher, last = self._cipher(name), (stored_size - 1) // self.unit
        for number, piece in enumerate(in_pieces(chunks, self.unit)):
            try:
                yield cipher.decrypt(_nonce(number, last), piece, None)
            except InvalidTag:
                raise NotAuthentic from None

    def _cipher(self, name: str) -> AESGCMSIV:
        return AESGCMSIV(self._derive(f"file {name}"))

    def _derive(self, purpose: str) -> bytes:
        return hmac.digest(self._root, f"millpond backup {purpose}".encode(), "sha256")


def _nonce(number: int, last: int) -> bytes:
    return number.to_bytes(11) + bytes([number == last])
