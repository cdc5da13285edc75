"""What a token allows. Pure."""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, datetime
from functools import cached_property, lru_cache

from millpond.cluster.api import paths
from millpond.cluster.api.models import Access
from millpond.cluster.errors import Forbidden, InvalidRequest
from millpond.cluster.rpc.messages import IncomingId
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


@dataclass(frozen=True)
class Grant:
    """One level of access to every path that matches one of `patterns` and one of `within`, in any case."""

    actor: str
    """The name that events, the log and the audit record give to its holder."""
    access: Access
    patterns: tuple[str, ...]
    expires_at: datetime | None = None
    token_name: str = ""
    _: KW_ONLY
    within: tuple[str, ...] = (EVERYTHING,)
    """The patterns of its issuer, or of the token that it was derived from."""
    refs: tuple[str, ...] | None = None
    """Patterns of the refs that it may write. None allows all."""
    issuer: str = ""
    incoming: IncomingId | None = None
    """For a pre-receive check: the pushed objects, which it may read."""

    @property
    def name(self) -> str:
        """It outlives the token, and owns its LFS locks."""
        return self.token_name or self.actor

    @property
    def has_expired(self) -> bool:
        return self.expires_at is not None and self.expires_at <= datetime.now(UTC)

    def allows(self, access: Access, path: str) -> bool:
        folded = path.lower()
        return _RANKS[self.access] >= _RANKS[access] and all(each.match(folded) for each in self._expressions)

    def allows_everywhere(self, access: Access) -> bool:
        """A cluster admin could import, or make a token, and so get around a limit on refs."""
        is_everywhere = EVERYTHING in self.patterns and EVERYTHING in self.within
        return (
            _RANKS[self.access] >= _RANKS[access]
            and is_everywhere
            and (self.refs is None or access == "read")
        )

    def sees(self, path: str, visibility: Visibility) -> bool:
        return visibility == "public" or self.allows("read", path)

    def require(self, access: Access, path: str) -> None:
        if not self.allows(access, path):
            raise Forbidden(f"this needs {access} access to {path}, and {self._description}")

    def require_everywhere(self, access: Access) -> None:
        if not self.allows_everywhere(access):
            raise Forbidden(f"this needs {access} access to the whole cluster ('*'), and {self._description}")

    def require_every_ref(self) -> None:
        if self.refs is not None:
            raise Forbidden(f"this can change any ref, and {self._description}")

    @cached_property
    def _expressions(self) -> list[re.Pattern[str]]:
        return [_expression(each) for each in (self.patterns, self.within) if EVERYTHING not in each]

    @property
    def _description(self) -> str:
        text = f"the token has {self.access} access to {_listed(self.patterns)}"
        if EVERYTHING not in self.within:
            text += f", as far as that is within {_listed(self.within)}"
        return text if self.refs is None else f"{text}, and may write only these refs: {_listed(self.refs)}"


def lesser(one: Access, other: Access) -> Access:
    return min(one, other, key=_RANKS.__getitem__)


@lru_cache(maxsize=1024)
def _expression(patterns: tuple[str, ...]) -> re.Pattern[str]:
    # These expressions never backtrack, and a pattern has none of fnmatch's other special characters.
    return re.compile("|".join(fnmatch.translate(pattern.lower()) for pattern in patterns) or "(?!)")


def _listed(patterns: Sequence[str]) -> str:
    return ", ".join(patterns[:5]) + (" and more" if len(patterns) > 5 else "") or "none"


ADMIN = Grant("admin", "admin", (EVERYTHING,))
NOBODY = Grant("", "read", ())
