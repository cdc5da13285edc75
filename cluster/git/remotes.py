"""The URL of another Git server, and the filters that a partial repository may have. Pure."""

import re
from typing import NamedTuple
from urllib.parse import unquote, unquote_to_bytes, urlsplit

from millpond.cluster.errors import InvalidRequest

_MAX_URL_LENGTH = 2000
_REPOSITORY_IN_QUERY = re.compile(r".*(\.git/?|=[^&=]*/[^&=]*|\b(p|path|project|r|repo|repository)=[^&=]+)")
_SECRET_IN_QUERY = re.compile(
    r"(^|[&;])[^&;=]*(auth|code|cred|jwt|key|pass|pwd|secret|sig|token)[^&;=]*=", re.I
)
_UNITS = {"": 1, "k": 1024, "m": 1024**2, "g": 1024**3}


class Remote(NamedTuple):
    url: str
    credentials: bytes | None
    """As `user:password`."""

    def __repr__(self) -> str:
        return f"Remote({self.url})"


def parse_url(text: str, field: str) -> Remote:
    """No message repeats any of the text, since there is no telling where a bad URL has its password."""
    text = text.strip()
    if not re.match(r"https?://", text, re.IGNORECASE):
        raise InvalidRequest(f"{field} must begin with http:// or https://")
    if len(text) > _MAX_URL_LENGTH or not text.isprintable() or re.search(r"[\s\\]", text):
        raise InvalidRequest(f"{field} is too long, or has a space, a backslash or a control character")
    try:
        parts = urlsplit(text)
        if not parts.hostname or parts.port == 0:
            raise ValueError
        parts.hostname.encode("idna")
    except ValueError:
        raise InvalidRequest(f"{field} has no valid host and port; percent-encode a password") from None
    query = unquote(parts.query)
    if "#" in text or "@" in parts.query or re.search(r"[^/]@", parts.path):
        raise InvalidRequest(f"{field} has a '#' or a stray '@'; percent-encode it")
    # Git puts the rest of the path after the query, which makes sense only for `?repo=app.git` and its like.
    if "?" in text and (not _REPOSITORY_IN_QUERY.fullmatch(query) or _SECRET_IN_QUERY.search(query)):
        raise InvalidRequest(
            f"{field} may have a '?' only for a query that ends in the repository's path and has no secret; "
            "give credentials as USER:PASSWORD@HOST, and percent-encode them"
        )
    path = f"{parts.path}?{parts.query}" if parts.query else parts.path
    user, at, place = parts.netloc.rpartition("@")
    credentials = unquote_to_bytes(user if ":" in user else f"{user}:") if at and user else None
    return Remote(f"{parts.scheme}://{place}{path.rstrip('/')}", credentials)


def without_credentials(text: str) -> str:
    """The URL as the audit record may store it, whether or not it is valid."""
    scheme = re.match(r"\s*[A-Za-z]+://", text)
    shown = re.split(r"[?#]", text.rpartition("@")[2])[0]
    return f"{scheme[0] if scheme else ''}...@{shown}" if "@" in text else shown


def parse_filter(text: str) -> str:
    """The filter with its limit in plain bytes, which every server understands."""
    if text == "blob:none":
        return text
    if found := re.fullmatch(r"blob:limit=([0-9]{1,18})([kmg]?)", text, re.IGNORECASE):
        return f"blob:limit={int(found[1]) * _UNITS[found[2].lower()]}"
    raise InvalidRequest("filter must be blob:none, or blob:limit= and a size such as 1m")


def blob_limit(spec: str) -> int | None:
    """The size from which a filter leaves blobs out, or None if it does not filter by size."""
    try:
        return int(parse_filter(spec).partition("=")[2] or 0)
    except InvalidRequest:
        return None


def shown_url(url: str) -> str:
    """Only up to its host, since a receiver's URL may have a secret in the rest."""
    try:
        parts = urlsplit(parse_url(url.partition("?")[0], "url").url)
    except InvalidRequest:
        return "(not a valid URL)"
    return f"{parts.scheme}://{parts.netloc}/..."
