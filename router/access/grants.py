"""What a token allows. Pure."""

import fnmatch
import re
from collections.abc import Sequence
from datetime import UTC, datetime

from millpond.cluster.api import paths
from millpond.cluster.api.models import Access
from millpond.cluster.errors import Forbidden, InvalidRequest
from millpond.cluster.state.records import Visibility

_RANKS: dict[Access, int] = {"read": 1, "write": 2, "admin": 3}
EVERYTHING = "*"


def parse_pattern(text: str) -> str:
    """A path in which `*` stands for any characters, `/` among them."""
    pattern = re.sub(r"\*+", "*", text)
    try:
        paths.parse(pattern.replace("*", "x"))
    except InvalidRequest as error:
        fault = str(error).partition("cannot be a repository's path: ")[2]
        raise InvalidRequest(f"{paths.quoted(text)} is not a pattern such as acme/*: {fault}") from None
    return pattern[:-4] if pattern.lower().endswith(".git") else pattern


class Grant:
    """One level of access to every path that matches one of `patterns`, in any letter case.

    `actor` is the name that events, the log and the audit record give to its holder. `name` is the
    token's, which outlives it, and owns its LFS locks.
    """

    def __init__(
        self,
        actor: str,
        access: Access,
        patterns: Sequence[str],
        expires_at: datetime | None = None,
        name: str = "",
    ) -> None:
        self.actor = actor
        self.name = name or actor
        self.access = access
        self.patterns = patterns
        self._expires_at = expires_at
        # These expressions never backtrack, and a pattern has none of fnmatch's other special characters.
        self._expressions = [re.compile(fnmatch.translate(pattern.lower())) for pattern in patterns]

    @property
    def has_expired(self) -> bool:
        return self._expires_at is not None and self._expires_at <= datetime.now(UTC)

    def allows(self, access: Access, path: str) -> bool:
        folded = path.lower()
        return _RANKS[self.access] >= _RANKS[access] and any(each.match(folded) for each in self._expressions)

    def allows_everywhere(self, access: Access) -> bool:
        return _RANKS[self.access] >= _RANKS[access] and EVERYTHING in self.patterns

    def sees(self, path: str, visibility: Visibility) -> bool:
        return visibility == "public" or self.allows("read", path)

    def require(self, access: Access, path: str) -> None:
        if not self.allows(access, path):
            raise Forbidden(f"this needs {access} access to {path}, and {self._description}")

    def require_everywhere(self, access: Access) -> None:
        if not self.allows_everywhere(access):
            raise Forbidden(f"this needs {access} access to the whole cluster ('*'), and {self._description}")

    @property
    def _description(self) -> str:
        shown = ", ".join(self.patterns[:5]) + (" and more" if len(self.patterns) > 5 else "")
        return f"the token has {self.access} access to {shown}"


ADMIN = Grant("admin", "admin", [EVERYTHING])
NOBODY = Grant("", "read", [])
