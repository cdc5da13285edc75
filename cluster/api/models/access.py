"""Tokens, their SSH keys, the issuers of signed tokens, and the audit record."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from msgspec import Meta
from msgspec.structs import replace

from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.api.models.rules import RefPatterns

Access = Literal["read", "write", "admin"]
PathPatterns = Annotated[list[str], Meta(min_length=1, max_length=100)]

_LEFT_OUT = "(left out)"
"""In the audit record, in place of a key that nobody has checked yet. It could be a private one."""


class CreateToken(Request, frozen=True):
    repositories: PathPatterns
    """Paths, in which `*` stands for any characters."""
    access: Access
    expires_at: Annotated[datetime, Meta(tz=True)] | None = None
    name: Annotated[str, Meta(max_length=200)] = ""
    refs: RefPatterns | None = None
    """Patterns of the refs that it may write, such as `refs/heads/agent/*`. By default, all."""


class TokenBase(Response, frozen=True, kw_only=True):
    """The keyword-only fields of `Token`. As positional ones they would shift those of `NewToken`."""

    refs: list[str] | None = None


class Token(TokenBase, frozen=True):
    id: int
    name: str
    repositories: list[str]
    access: Access
    expires_at: datetime | None
    created_at: datetime


class NewToken(Token, frozen=True):
    token: str

    def __repr__(self) -> str:
        return f"NewToken(id={self.id}, token=...)"


class AddKey(Request, frozen=True):
    public_key: str
    """For a token, the text of an OpenSSH `.pub` file. For an issuer, PEM."""

    def for_the_record(self) -> Self:
        return replace(self, public_key=_LEFT_OUT)


class SshKey(Response, frozen=True):
    id: int
    token_id: int
    fingerprint: str
    """As `ssh-keygen -l` shows it."""
    public_key: str
    comment: str
    created_at: datetime


class HostKey(Response, frozen=True):
    public_key: str
    fingerprint: str


class Ssh(Response, frozen=True):
    """How clients reach the routers over SSH."""

    url: str
    """A repository is at `<url>/<path>.git`."""
    host_keys: list[HostKey]
    known_hosts: list[str]
    """The lines for a client's `known_hosts` file."""


class CreateIssuer(Request, frozen=True):
    name: Annotated[str, Meta(min_length=1, max_length=200)]
    """The `iss` of its tokens."""
    public_key: str
    """In PEM: Ed25519, ECDSA on P-256, or RSA of 2,048 bits or more."""
    repositories: PathPatterns
    """With `access`, the most that its tokens can grant."""
    access: Access
    audience: Annotated[str, Meta(min_length=1, max_length=200)] = "millpond"
    """The `aud` of its tokens."""

    def for_the_record(self) -> Self:
        return replace(self, public_key=_LEFT_OUT)


class IssuerKey(Response, frozen=True):
    id: str
    algorithm: Literal["EdDSA", "ES256", "RS256"]
    public_key: str


class Issuer(Response, frozen=True):
    name: str
    repositories: list[str]
    access: Access
    audience: str
    keys: list[IssuerKey]
    """One, or two while it rotates. The newer comes last."""
    created_at: datetime


class AuditRecord(Response, frozen=True):
    id: int
    at: datetime
    actor: str
    """`admin`, `token` and its id, or the `sub` of a signed token."""
    address: str
    request_id: str
    action: str
    """The endpoint's `operationId`."""
    subject: str
    status: int | None
    """Null if the call is under way, or if its router or client went away before the response."""
    request: Any
