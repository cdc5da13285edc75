"""The URLs of an origin, as they are sent. Pure."""

import string
from urllib.parse import quote, urljoin, urlsplit

from yarl import URL

_LONGEST_AUTHORITY = 2000


def as_sent(url: str) -> URL:
    """Without credentials. An origin may tell `%2B` from `+`, so what is percent-encoded stays so."""
    parts = urlsplit(url)
    place = URL(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}")
    path, query = (quote(each, string.punctuation, errors="surrogateescape") for each in parts[2:4])
    if {".", ".."} & set(path.split("/")):
        path = urljoin("/", path)
    return URL(f"{place}{path}{'?' if query else ''}{query}", encoded=True)


def absolute(base: URL, location: str) -> str:
    """Raises ValueError if the location is not valid."""
    if len(urlsplit(location).netloc) > _LONGEST_AUTHORITY:
        raise ValueError
    return urljoin(str(base), location)
