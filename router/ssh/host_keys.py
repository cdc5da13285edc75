"""The private keys by which clients know the routers: from files, or made once and kept in the catalog."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
import structlog
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

from millpond.cluster.config.settings import read_text
from millpond.cluster.errors import InvalidRequest, StartupError
from millpond.cluster.security import sealing, ssh_keys
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.security.ssh_keys import SshPublicKey
from millpond.router.catalog import host_keys
from millpond.router.catalog.database import CatalogUnavailable, Connection, Database

log = structlog.get_logger()

UNREADABLE = (
    "the SSH host keys in the database were sealed with another cluster secret. Put that one into the "
    "secret's file as `previous:`, or run DELETE FROM ssh_host_keys in the database to have new keys made"
)
_FOLLOW_EVERY = 2.0

_PrivateKey = ed25519.Ed25519PrivateKey | ec.EllipticCurvePrivateKey | rsa.RSAPrivateKey


class HostKey:
    def __init__(self, key: _PrivateKey) -> None:
        forms = serialization.Encoding, serialization.PublicFormat
        self.private_text = key.private_bytes(
            forms[0].PEM, serialization.PrivateFormat.OpenSSH, serialization.NoEncryption()
        ).decode()
        self.public: SshPublicKey = ssh_keys.parse(
            key.public_key().public_bytes(forms[0].OpenSSH, forms[1].OpenSSH).decode()
        )

    @classmethod
    def parse(cls, text: str) -> "HostKey":
        data = text.encode()
        load = (
            serialization.load_ssh_private_key if b"OPENSSH" in data else serialization.load_pem_private_key
        )
        if not isinstance(key := load(data, None), _PrivateKey):
            raise ValueError
        return cls(key)


class HostKeys:
    """`current` is empty if the router has no SSH, or cannot unseal the keys."""

    def __init__(
        self, database: Database, secret: ClusterSecret, files: Sequence[Path], *, serves_ssh: bool
    ) -> None:
        self._database, self._secret = database, secret
        self._uses_catalog = serves_ssh and not files
        self._sealed: bytes | None = None
        self._has_complained = False
        self.current: Sequence[HostKey] = _from_files(files) if serves_ssh else ()

    async def load(self) -> None:
        if self._uses_catalog:
            try:
                await self._step()
            except CatalogUnavailable as error:
                raise StartupError(str(error)) from None

    async def follow(self) -> None:
        """A router without SSH reseals the keys too, so that they outlast a rotation while it is off."""
        while True:
            await asyncio.sleep(_FOLLOW_EVERY)
            if self._uses_catalog or len(self._secret.accepted) > 1:
                with suppress(CatalogUnavailable):
                    await self._step()

    async def _step(self) -> None:
        async with self._database.connection() as connection:
            sealed = await host_keys.read(connection) or await self._store(connection)
            if sealed and (resealed := sealing.resealed(self._secret, sealed)):
                await host_keys.replace(connection, sealed, resealed)
                log.info("sealed credentials with the new cluster secret", what="the SSH host keys")
        if not (self._uses_catalog and sealed) or sealed == self._sealed:
            return
        if (plain := sealing.unseal(self._secret, sealed)) is not None:
            self.current = list(map(HostKey.parse, msgspec.json.decode(plain, type=list[str])))
            self._sealed, self._has_complained = sealed, False
        elif not self._has_complained:
            log.error(UNREADABLE)
            self._has_complained = True

    async def _store(self, connection: Connection) -> bytes | None:
        """A router that outlives its database gives the next one the keys that clients know."""
        if not self._uses_catalog:
            return None
        if self.current:
            log.warning("the database has no SSH host keys, so this router stores its own again")
        keys = self.current or [
            HostKey(ed25519.Ed25519PrivateKey.generate()),
            HostKey(ec.generate_private_key(ec.SECP256R1())),
        ]
        plain = msgspec.json.encode([each.private_text for each in keys])
        await host_keys.offer(connection, sealing.seal(self._secret, plain))
        return await host_keys.read(connection)


def _from_files(files: Sequence[Path]) -> list[HostKey]:
    keys: dict[str, HostKey] = {}
    for file in files:
        try:
            key = HostKey.parse(read_text(file, "SSH host key"))
        except InvalidRequest as error:
            raise StartupError(f"cannot use the SSH host key {file}: {error}") from None
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise StartupError(
                f"the SSH host key {file} must be a private Ed25519, ECDSA or RSA key with no passphrase"
            ) from None
        if keys.setdefault(key.public.kind, key) is not key:
            raise StartupError(f"ssh_host_key_files has two keys of the kind {key.public.kind}; keep one")
    return list(keys.values())
