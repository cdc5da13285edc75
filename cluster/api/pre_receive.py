"""What a pre-receive check is sent, and what it answers."""

# Ruff cannot see from here that these are msgspec structs, which copy their defaults.

import re

import msgspec

MAX_ANSWER = 16 * 1024 * 1024
_MAX_MESSAGE, _MAX_REASON = 4096, 300
_CONTROLS = re.compile(r"\x1b\[[0-9;]{0,20}[A-Za-z]|[\x00-\x08\x0b-\x1f\x7f-\x9f]")


class Update(msgspec.Struct, frozen=True):
    ref: str
    ref_base64: bytes | None
    old: str | None
    new: str | None


class Person(msgspec.Struct, frozen=True):
    name: str
    email: str
    date: str | None


class NewCommit(msgspec.Struct, frozen=True):
    id: str
    parents: list[str]
    author: Person
    committer: Person
    message: str
    truncated: bool


class Question(msgspec.Struct, frozen=True):
    id: str
    repository_id: int
    repository: str
    actor: str
    via: str
    push_options: list[str]
    updates: list[Update]
    commits: list[NewCommit]
    commits_truncated: bool
    token: str


class Verdict(msgspec.Struct, frozen=True):
    allow: bool
    reason: str = ""


class Answer(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """With unknown fields allowed, a misspelt `refs` beside `allow` would let everything in."""

    allow: bool | None = None
    """For the refs that `refs` does not name."""
    refs: dict[str, Verdict] = {}
    message: str = ""

    @classmethod
    def parse(cls, body: bytes) -> "Answer":
        """Raises ValueError, whose text repeats nothing of the body."""
        try:
            return msgspec.json.decode(body.removeprefix(b"\xef\xbb\xbf"), type=cls)
        except (msgspec.DecodeError, ValueError, RecursionError):
            raise ValueError('its answer is not a verdict such as {"allow": true}') from None

    def refusal_of(self, ref: str) -> str | None:
        if verdict := self.refs.get(ref):
            reason = " ".join(_for_a_terminal(verdict.reason, _MAX_REASON).split())
            return None if verdict.allow else reason or "it gave no reason"
        if self.allow is None:
            return "it gave no verdict on this ref"
        return None if self.allow else "see its message" if self.notice else "it gave no reason"

    @property
    def notice(self) -> str:
        return _for_a_terminal(self.message, _MAX_MESSAGE).rstrip()


def _for_a_terminal(text: str, limit: int) -> str:
    """A check may quote a commit's message, which must not steer the terminal of whoever pushes it."""
    text = _CONTROLS.sub("", text[: 2 * limit])
    return text if len(text) <= limit else text[: limit - 3] + "..."
