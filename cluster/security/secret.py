"""The cluster secret, and the others that are accepted beside it while it is being rotated."""

import re
from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.config.settings import checked_secret, read_text
from millpond.cluster.errors import StartupError

_WHAT = "cluster secret"
# Labels separate the secrets, since line breaks cannot: `openssl rand -base64 64` wraps a single secret.
_LABEL = re.compile(r"^[ \t]*(next|previous):", re.MULTILINE)
_CUT_SHORT = re.compile(r"mp_[0-9a-f]{0,47}")


@dataclass(frozen=True, repr=False)
class SecretFile:
    """The contents of the cluster secret's file."""

    current: str
    next: str | None = None
    previous: str | None = None

    @classmethod
    def read(cls, path: Path) -> "SecretFile":
        current, *rest = _LABEL.split(read_text(path, _WHAT))
        others = {
            label: checked_secret(text, path, f"{label} {_WHAT}")
            for label, text in zip(rest[::2], rest[1::2], strict=True)
        }
        found = cls(checked_secret(current, path, _WHAT), **others)
        if any(map(_CUT_SHORT.fullmatch, found.labelled.values())):
            raise StartupError(f"the {_WHAT} {path} is cut short; copy it again")
        return found

    @property
    def labelled(self) -> dict[str, str]:
        every = {"current": self.current, "next": self.next, "previous": self.previous}
        return {label: secret for label, secret in every.items() if secret}

    @property
    def text(self) -> str:
        lines = (f"{label}: {secret}\n" for label, secret in self.labelled.items())
        return "".join(lines).removeprefix("current: ")


class ClusterSecret:
    """The secrets that a daemon accepts. It signs with the first. A reload keeps at least one of them."""

    def __init__(self, *accepted: bytes) -> None:
        self.accepted = accepted

    @classmethod
    def of(cls, secret: "bytes | ClusterSecret") -> "ClusterSecret":
        return cls(secret) if isinstance(secret, bytes) else secret

    @property
    def signing(self) -> bytes:
        return self.accepted[0]

    def reload(self, path: Path) -> bool:
        """Read the file again, and return whether anything has changed."""
        before = self.accepted
        found = tuple(each.encode() for each in SecretFile.read(path).labelled.values())
        # Every step of a rotation keeps one of the secrets. A half-written or mistyped file keeps none.
        if before and set(before).isdisjoint(found):
            raise StartupError(f"{path} has none of the secrets that are in use; if that is meant, restart")
        self.accepted = found
        return self.accepted != before
