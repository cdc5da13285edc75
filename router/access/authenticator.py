"""Turns a token or an SSH key into a grant."""

import dataclasses
import hashlib
import time
from datetime import UTC, datetime

from msgspec.structs import asdict

from millpond.cluster.api import models
from millpond.cluster.errors import NotFound, Unauthenticated
from millpond.cluster.rpc.messages import IncomingId
from millpond.cluster.security import short_tokens
from millpond.cluster.security.secret import ClusterSecret
from millpond.router.access import signed_tokens
from millpond.router.access.credential_cache import Credential, CredentialCache, actor_of
from millpond.router.access.credentials import AdminToken, could_be_issued, new_token
from millpond.router.access.grants import ADMIN, Grant, lesser
from millpond.router.access.signed_tokens import NotSignedByIssuer, Verifier
from millpond.router.catalog import tokens
from millpond.router.catalog.database import Database

LFS_TOKEN_LIFETIME = 15 * 60


def is_meant_as_a_token(text: bytes) -> bool:
    return could_be_issued(text) or signed_tokens.is_jwt(text) or text.startswith(short_tokens.PREFIX)


class Authenticator:
    """Each method that gives a grant raises Unauthenticated, or CatalogUnavailable if it cannot tell."""

    def __init__(
        self, admin: AdminToken, secret: ClusterSecret, database: Database, cache: CredentialCache
    ) -> None:
        self._admin = admin
        self._secret = secret
        self._database = database
        self._cache = cache

    async def grant_for(self, token: bytes, *, is_for_lfs: bool = False) -> Grant:
        if self._admin.matches(token):
            return ADMIN
        found: object = None
        if could_be_issued(token):
            found = await self._cache.get(Credential("token", hashlib.sha256(token).digest()))
        elif signed_tokens.is_jwt(token):
            found = await self._signed(token)
        elif token.startswith(short_tokens.PREFIX):
            found = await self._short(token, is_for_lfs)
        if not isinstance(found, Grant):
            raise Unauthenticated("the token is not valid")
        if found.has_expired:
            raise Unauthenticated("the token has expired")
        return found

    async def grant_for_key(self, digest: bytes) -> Grant:
        found = await self._cache.get(Credential("key", digest))
        if not isinstance(found, Grant):
            raise Unauthenticated("the SSH key has been removed, or its token revoked")
        if found.has_expired:
            raise Unauthenticated("the token of this SSH key has expired")
        return found

    def lfs_token(self, key: bytes, path: str, *, may_write: bool) -> str:
        claims = short_tokens.LfsClaims(path, int(time.time()) + LFS_TOKEN_LIFETIME, key, may_write)
        return short_tokens.sign(self._secret, claims)

    async def create_token(self, request: models.CreateToken) -> models.NewToken:
        secret = new_token()
        async with self._database.transaction() as transaction:
            token = await tokens.add(transaction, hashlib.sha256(secret.encode()).digest(), request)
        return models.NewToken(**asdict(token), token=secret)

    async def revoke(self, token_id: int) -> None:
        async with self._database.transaction() as transaction:
            if not await tokens.remove(transaction, token_id):
                raise NotFound(f"there is no token {token_id}")
        self.forget_token(token_id)

    def forget_token(self, token_id: int) -> None:
        """With its keys."""
        actor = actor_of(token_id)
        self._cache.forget(lambda _, found: isinstance(found, Grant) and found.actor == actor)

    def forget_issuers(self) -> None:
        self._cache.forget(lambda credential, _: credential.kind == "issuer")

    async def _signed(self, token: bytes) -> Grant:
        issuer = Credential("issuer", signed_tokens.issuer_named_in(token).encode())
        if not isinstance(verifier := await self._cache.get(issuer), Verifier):
            raise NotSignedByIssuer
        try:
            return verifier.grant_for(token)
        except NotSignedByIssuer:
            # Its key may have been added a moment ago, on another router.
            if not isinstance(verifier := await self._cache.get(issuer, afresh=True), Verifier):
                raise
            return verifier.grant_for(token)

    async def _short(self, token: bytes, is_for_lfs: bool) -> Grant:
        claims = short_tokens.verify(self._secret, token)
        expires_at = datetime.fromtimestamp(claims.expires_at, UTC)
        if isinstance(claims, short_tokens.CheckClaims):
            incoming = IncomingId(claims.storage_id, claims.incoming_id)
            return Grant("pre-receive", "read", (claims.path,), expires_at, incoming=incoming)
        if not is_for_lfs:
            raise Unauthenticated("the token is for Git LFS alone")
        whole = await self.grant_for_key(claims.key)
        return dataclasses.replace(
            whole,
            access=lesser(whole.access, "write" if claims.may_write else "read"),
            patterns=(claims.path,),
            within=whole.patterns,
            expires_at=min(expires_at, whole.expires_at or expires_at),
        )
