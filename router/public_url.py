"""The URL under which clients know the routers, and the path prefix that it may have."""

import re
from typing import Literal
from urllib.parse import urlsplit

PrefixMode = Literal["detect", "stripped", "kept"]

_PREFIX = re.compile(r"(/(?!\.\.?(/|\Z))[A-Za-z0-9._+@~-]+)*")
_RESERVED_SEGMENTS = ("api", "v1", "healthz", "readyz", "metrics")


class PublicUrl:
    """An http or https URL in ASCII, whose path cannot be mistaken for one of the router's own."""

    def __init__(self, text: str) -> None:
        """Raises ValueError. Neither `url` nor `prefix` ends with a slash."""
        self.url = text.strip().rstrip("/")
        try:
            parts = urlsplit(self.url)
            is_url = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
        except ValueError:
            is_url = False
        if not is_url or not re.fullmatch(r"[!-~]+", self.url) or set(self.url) & set('?#"<>\\'):
            raise ValueError(
                "public_url must be a URL in ASCII with no query, such as https://example.com/git"
            )
        if "@" in parts.netloc:
            raise ValueError("public_url must not hold a user name or password")
        self.prefix = parts.path
        if not _PREFIX.fullmatch(self.prefix):
            raise ValueError(
                "the path of public_url may have only segments of letters, digits and . _ - + @ ~"
            )
        if (first := self.prefix[1:].partition("/")[0]) in _RESERVED_SEGMENTS:
            raise ValueError(f"the path of public_url may not begin with /{first}, which the router uses")
