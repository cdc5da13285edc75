"""The URL at which a client reaches the router. git-lfs accepts no relative one for a transfer."""

import re

from aiohttp import web

from millpond.cluster.errors import InvalidRequest
from millpond.router.public_url import PublicUrl

_HOST = re.compile(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+)(:[0-9]{1,5})?", re.ASCII)
_PREFIX = re.compile(r"(/[\w.+@~%-]+)*", re.ASCII)


def own_url(request: web.Request, public: PublicUrl | None) -> str:
    """A proxy's headers are believed from anyone, since only their sender gets the URL."""
    if public:
        return public.url

    def first(header: str) -> str:
        return request.headers.get(header, "").partition(",")[0].strip()

    forwarded = request.forwarded[0] if request.forwarded else {}
    scheme = (forwarded.get("proto") or first("X-Forwarded-Proto") or request.scheme).lower()
    host = forwarded.get("host") or first("X-Forwarded-Host") or request.host
    prefix = first("X-Forwarded-Prefix").rstrip("/")
    if scheme not in ("http", "https") or not _HOST.fullmatch(host) or not _PREFIX.fullmatch(prefix):
        raise InvalidRequest(
            "the request's Host and forwarding headers make no URL for the transfers; "
            "set the router's public_url"
        )
    return f"{scheme}://{host}{prefix}"
