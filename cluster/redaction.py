"""Removes secrets from a log line or an error just before it is written."""

import re

_TOKEN = re.compile(r"mp_[0-9a-f]{48}")
_SIGNED_TOKEN = re.compile(r"\b(mps_|eyJ)[\w-]{8,}(?:\.[\w-]+){1,2}", re.ASCII)
_URL_PASSWORD = re.compile(r"(://[^/:@\s]*:)[^\s'\"]+@")
_known: frozenset[str] = frozenset()


def hide(secret: str) -> None:
    """Redact this secret from now on, in this process."""
    global _known
    _known |= {secret}


def redacted(text: str) -> str:
    for secret in _known:
        text = text.replace(secret, "...")
    text = _SIGNED_TOKEN.sub(r"\1...", _TOKEN.sub("mp_...", text))
    return _URL_PASSWORD.sub(r"\1...@", text) if "@" in text else text
