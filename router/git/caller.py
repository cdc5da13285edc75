"""Who makes a Git request, as its transport has established."""

import time
from dataclasses import dataclass, field

from millpond.cluster.errors import MillpondError, Unauthenticated
from millpond.router.access.grants import NOBODY, Grant

MAX_PROTOCOL = 256


@dataclass(frozen=True, kw_only=True)
class Caller:
    """The result of authentication, which each transport does in its own way."""

    grant: Grant
    """NOBODY if the credentials are missing or were not accepted. Public repositories can still be read."""
    request_id: str
    """Made by the router, and new for each request: a node answers a repeated id with its first result."""
    protocol: str = ""
    """What the client sent as GIT_PROTOCOL, such as `version=2`, unchecked."""
    authentication_error: MillpondError = field(default_factory=lambda: Unauthenticated("this needs a token"))
    """What an anonymous caller is told when it is refused."""
    arrived_at: float = field(default_factory=time.monotonic)
    """When the request arrived, before authentication. The wait for a keepalive counts from here."""

    @property
    def is_anonymous(self) -> bool:
        return self.grant is NOBODY

    @property
    def checked_protocol(self) -> str:
        """Safe to put in the environment of a git process."""
        return self.protocol[:MAX_PROTOCOL] if self.protocol.isascii() and self.protocol.isprintable() else ""
