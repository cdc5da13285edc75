"""Removes secrets from a log line or an error just before it is written."""

import re

_TOKEN = re.compile(r"mp_[0-9a-f]{48}")
# Each run of a token's characters is scanned once, whatever a client has put into the text.
_SIGNED_TOKEN = re.compile(
    r"(?<![\w-])(?:(mps_)[\w-]++\.[0-9a-f]{64}|(eyJ)[\w-]++\.eyJ[\w-]++\.[\w-]++)", re.ASCII
)
_URL_PASSWORD = re.compile(r"(://[^/:@\s]*:)[^\s'\"]+@")
_known: frozenset[str] = frozenset()


def hide(secret: str) -> None:
    """Redact this secret from now on, in this process."""
    global _known
    _known |= {secret}


def redacted(text: str) -> str:
    for secret in _known:
        text = text.replace(secret, "...")
    text = _SIGNED_TOKEN.sub(r"\1\2...", _TOKEN.sub("mp_...", text))
    return _URL_PASSWORD.sub(r"\1...@", text) if "@" in text else text
