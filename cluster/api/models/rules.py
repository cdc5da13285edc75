"""Push rules and pre-receive checks."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.
# ruff: noqa: RUF012

from typing import Annotated, Self

from msgspec import Meta
from msgspec.structs import replace

from millpond.cluster.api.models.base import Request, Response
from millpond.cluster.git.remotes import shown_url

RefPatterns = Annotated[list[Annotated[str, Meta(min_length=1, max_length=250)]], Meta(max_length=100)]
_Expression = Annotated[str, Meta(min_length=1, max_length=1000)]


class PushRules(Request, frozen=True):
    """What is new to a ref must satisfy these. Each default allows everything."""

    max_file_size: Annotated[int, Meta(ge=1, le=2**62)] | None = None
    """In bytes."""
    forbidden_paths: RefPatterns = []
    """As in .gitignore, such as `*.pem` or `/config/secrets/`."""
    branch_name: _Expression | None = None
    """A regular expression in RE2's syntax, which must be found in the name of each new branch."""
    commit_message: _Expression | None = None
    """One that must be found in each message."""
    forbidden_commit_message: _Expression | None = None
    """One that may be found in none."""
    linear_history: bool | RefPatterns = False
    """Refuse merge commits: on every ref, or on those that match these patterns."""


class CurrentPushRules(PushRules, frozen=True, forbid_unknown_fields=False):
    """A repository's push rules, without those that have their default."""


class SetPreReceive(Request, frozen=True):
    url: str
    secret: Annotated[str, Meta(min_length=16, max_length=200)] | None = None
    """By default a random one is generated."""
    timeout: Annotated[float, Meta(ge=0.1, le=300)] = 10.0
    """In seconds. With no answer by then, the push is refused."""

    def for_the_record(self) -> Self:
        return replace(self, url=shown_url(self.url), secret=None)


class PreReceive(Response, frozen=True):
    url: str
    """Only up to its host, since many receivers keep a secret in the rest."""
    timeout: float


class NewPreReceive(PreReceive, frozen=True):
    secret: str

    def __repr__(self) -> str:
        return f"NewPreReceive(url={self.url!r}, secret=...)"
