"""The cluster secret, and the others that are accepted beside it while it is being rotated."""

import re
from dataclasses import dataclass
from pathlib import Path

from millpond.cluster.config import checked_secret, read_text

_WHAT = "cluster secret"
# Labels, and not one secret a line: `openssl rand -base64 64` writes a single secret on two.
_LABEL = re.compile(r"^[ \t]*(next|previous):", re.MULTILINE)


@dataclass(frozen=True, repr=False)
class SecretFile:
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
        return cls(checked_secret(current, path, _WHAT), **others)

    @property
    def labelled(self) -> dict[str, str]:
        every = {"current": self.current, "next": self.next, "previous": self.previous}
        return {label: secret for label, secret in every.items() if secret}

    @property
    def text(self) -> str:
        lines = (f"{label}: {secret}\n" for label, secret in self.labelled.items())
        return "".join(lines).removeprefix("current: ")


class ClusterSecret:
    """What a daemon signs with and accepts at this moment."""

    def __init__(self, *accepted: bytes) -> None:
        self.accepted = accepted

    @classmethod
    def of(cls, secret: "bytes | ClusterSecret") -> "ClusterSecret":
        return cls(secret) if isinstance(secret, bytes) else secret

    @property
    def signing(self) -> bytes:
        return self.accepted[0]

    def reload(self, path: Path) -> bool:
        """Whether anything has changed."""
        before = self.accepted
        self.accepted = tuple(secret.encode() for secret in SecretFile.read(path).labelled.values())
        return self.accepted != before
