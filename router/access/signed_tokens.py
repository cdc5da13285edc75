"""Checks a JWT that an issuer has signed, and works out what it grants. Pure, but for the clock."""

import base64
import re
from datetime import UTC, datetime
from typing import Annotated

import jwt
import msgspec
from msgspec import Meta

from millpond.cluster.api import models
from millpond.cluster.api.models.access import PathPatterns
from millpond.cluster.api.models.rules import RefPatterns
from millpond.cluster.errors import InvalidRequest, Unauthenticated
from millpond.cluster.git import ref_patterns
from millpond.cluster.security import issuer_keys
from millpond.router.access import grants
from millpond.router.access.grants import Grant

MAX_NAME = 200
_SHAPE = re.compile(rb"eyJ[\w-]{1,4000}\.([\w-]{1,32000})\.[\w-]{0,4000}")
_CLOCK_SKEW = 5
"""For `nbf`. An expiry is exact."""
_LAST_SECOND = 253_000_000_000


class NotSignedByIssuer(Unauthenticated):
    """None of the issuer's keys made the signature. A stranger is told no more than of an unknown issuer."""

    def __init__(self, message: str = "the token is not signed by a key of a registered issuer") -> None:
        super().__init__(message)


class _Unverified(msgspec.Struct):
    iss: Annotated[str, Meta(max_length=MAX_NAME)]


class _Claims(msgspec.Struct):
    sub: Annotated[str, Meta(min_length=1, max_length=MAX_NAME)]
    exp: Annotated[float, Meta(ge=0, le=_LAST_SECOND)]
    repositories: PathPatterns
    access: models.Access
    refs: RefPatterns | None = None


def is_jwt(token: bytes) -> bool:
    return _SHAPE.fullmatch(token) is not None


def issuer_named_in(token: bytes) -> str:
    """Only to choose the keys. Nothing has been verified yet."""
    try:
        claims = base64.urlsafe_b64decode(token.split(b".")[1] + b"==")
        name = msgspec.json.decode(claims, type=_Unverified).iss
    except (msgspec.DecodeError, ValueError, IndexError, RecursionError):
        raise Unauthenticated("the token is a JWT that cannot be read, or that has no `iss`") from None
    if not name.isprintable():
        raise NotSignedByIssuer
    return name


class Verifier:
    """For one issuer. Each key verifies with its own algorithm alone, whatever a token's header says."""

    def __init__(self, issuer: models.Issuer) -> None:
        self._issuer = issuer
        self._keys = [issuer_keys.parse(each.public_key) for each in issuer.keys]

    def grant_for(self, token: bytes) -> Grant:
        issuer = self._issuer
        try:
            claims = msgspec.convert(self._verified(token), _Claims)
            if not claims.sub.isprintable():
                raise InvalidRequest("its `sub` must be one line of text")
            return Grant(
                claims.sub,
                grants.lesser(claims.access, issuer.access),
                tuple(map(grants.parse_pattern, claims.repositories)),
                datetime.fromtimestamp(claims.exp, UTC),
                token_name=f"{claims.sub} ({issuer.name})",
                within=tuple(issuer.repositories),
                refs=None if claims.refs is None else ref_patterns.parse_patterns(claims.refs),
                issuer=issuer.name,
            )
        except (msgspec.ValidationError, InvalidRequest, UnicodeError) as error:
            raise Unauthenticated(f"the token's claims are not valid: {str(error)[:300]}") from None

    def _verified(self, token: bytes) -> object:
        for algorithm, key in reversed(self._keys):
            try:
                return jwt.decode(
                    token,
                    key,
                    algorithms=[algorithm],
                    audience=self._issuer.audience,
                    issuer=self._issuer.name,
                    leeway=_CLOCK_SKEW,
                    # The grant has the expiry. A forge whose clock runs ahead would be refused for its `iat`.
                    options={"require": ["exp", "aud", "sub"], "verify_exp": False, "verify_iat": False},
                )
            except (jwt.InvalidSignatureError, jwt.InvalidAlgorithmError):
                continue
            except jwt.InvalidAudienceError:
                raise Unauthenticated(f"the token's `aud` must be '{self._issuer.audience}'") from None
            except (jwt.PyJWTError, OverflowError, TypeError, ValueError, RecursionError) as error:
                raise Unauthenticated(f"the token is not valid: {ascii(str(error)[:200])[1:-1]}") from None
        raise NotSignedByIssuer
