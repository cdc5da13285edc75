"""Serves the dashboard's files. They are the same for every cluster, so they need no token."""

import hashlib
from dataclasses import dataclass, replace
from importlib import resources
from pathlib import PurePath

from aiohttp import web

ASSETS = "/!static"
"""No repository's path can have a `!`."""

_PAGE = "index.html"
# Not from `mimetypes`, which reads the machine's own tables: a browser refuses a module of the wrong type.
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With these, the browser itself refuses to turn a string into markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Permissions-Policy": "camera=(), geolocation=(), microphone=()",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
    # Asked for again at each load, so that an upgrade never mixes old modules with new ones.
    "Cache-Control": "no-cache",
}


@dataclass(frozen=True)
class _File:
    content_type: str
    body: bytes

    async def serve(self, request: web.Request) -> web.Response:
        tag = hashlib.sha256(self.body).hexdigest()[:32]
        headers = {**_HEADERS, "ETag": f'"{tag}"'}
        if any(known.value == tag for known in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        return web.Response(body=self.body, content_type=self.content_type, charset="utf-8", headers=headers)


def http_handlers(prefix: str = "") -> list[web.RouteDef]:
    files = {
        each.name: _File(content_type, each.read_bytes())
        for each in (resources.files(__package__) / "static").iterdir()
        if (content_type := _TYPES.get(PurePath(each.name).suffix))
    }
    page = files.pop(_PAGE)
    if prefix:
        # The page may be opened without the slash after the prefix, and relative links would then lose it.
        page = replace(
            page, body=page.body.replace(f'"{ASSETS[1:]}/'.encode(), f'"{prefix}{ASSETS}/'.encode())
        )

    async def serve_asset(request: web.Request) -> web.Response:
        if (file := files.get(request.match_info["name"])) is None:
            raise web.HTTPNotFound
        return await file.serve(request)

    return [
        web.get("/", page.serve, name="dashboard"),
        web.get(ASSETS + "/{name}", serve_asset, name="dashboard_asset"),
    ]
