"""Undoes what a proxy did to a request, before it is routed: its client's address, and its path."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import unquote_to_bytes

from aiohttp import web
from aiohttp.typedefs import Handler
from yarl import URL

from millpond.cluster.api.headers import PUBLIC_URL, SENT_PATH
from millpond.cluster.api.json_bytes import as_bytes
from millpond.cluster.api.models import PREFIX
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest
from millpond.router.config import RouterConfig
from millpond.router.trusted_proxies import TrustedProxies

MAYBE_PREFIX = web.RequestKey("maybe_prefix", str)
"""Of a Git request: what was taken off as the prefix, and could also be the start of a repository's path."""

ROOT = web.RequestKey("root", str)
"""Of a Git request: the URL that a repository's path follows, relative to the URL that the client used."""

_REFUSAL = web.RequestKey("refusal", Exception)
_GIT_REDIRECT = 302
_LFS = r"info/lfs/(?:objects/batch|objects/\w+(?:/\d+)?|verify|locks(?:/verify|/[^/]+/unlock)?)"
_GIT = re.compile(rf"(.*)/(?:info/refs|git-upload-pack|git-upload-archive|git-receive-pack|{_LFS})")

Restore = Callable[[web.BaseRequest, str, bool], Awaitable[str]]
"""From a request, its path, and whether a proxy may have forwarded it, to the path with its `%2F` back."""


class ProxyHeaders:
    """Handlers see the client's own address and path. A path that cannot be restored is refused."""

    def __init__(self, config: RouterConfig, restore: Restore) -> None:
        self._proxies, self._public = TrustedProxies(config.trusted_proxies), config.public
        self._prefix, self._mode = self._public.prefix if self._public else "", config.proxy_prefix
        self._restore = restore

    def attach(self, app: web.Application) -> None:
        app.middlewares.append(_refuse)
        if self._public:
            app.on_response_prepare.append(self._add_public_url)

    def wrap(self, server: web.Server) -> None:
        """A middleware would come too late, since aiohttp has chosen the handler by then."""
        dispatch = server.request_handler

        async def handle(received: web.BaseRequest) -> web.StreamResponse:
            request = await self._as_sent(received)
            response = await dispatch(request)
            if request is not received:
                # aiohttp would prepare it with the request that was never routed, and so run no hooks.
                with suppress(ConnectionError):
                    await response.prepare(request)
            return response

        server.request_handler = handle

    async def _as_sent(self, request: web.BaseRequest) -> web.BaseRequest:
        received = request.rel_url.raw_path
        path = self._without_prefix(request, self._with_single_slashes(received))
        if _GIT.fullmatch(path):
            request[ROOT] = self._root(request, received, path)
        try:
            if (sent := request.headers.get(SENT_PATH)) is not None:
                path = _checked(sent, path)
            else:
                path = await self._restore(request, path, self._proxies.may_have_forwarded(request))
        except Exception as error:
            request[_REFUSAL] = error
        if path != received:
            url = URL.build(path=path, query_string=request.rel_url.raw_query_string, encoded=True)
            request = request.clone(rel_url=url)
        client = self._proxies.client_of(request)
        return request.clone(remote=client) if client and client != request.remote else request

    def _with_single_slashes(self, path: str) -> str:
        """Only for Git. In the API, the name of a ref may end like a Git URL."""
        if "//" not in path and not path.endswith("/"):
            return path
        merged = re.sub(r"/+", "/", path).rstrip("/")
        is_api = merged.startswith((f"{PREFIX}/", f"{self._prefix}{PREFIX}/"))
        return merged if _GIT.fullmatch(merged) and not is_api else path

    def _root(self, request: web.BaseRequest, received: str, path: str) -> str:
        """It names no host: git sends its credentials only to the one that it was given."""
        if self._public and (self._mode == "kept" or self._proxies.may_have_forwarded(request)):
            return f"{self._prefix}/"
        # There may be a proxy with a prefix that the router does not know of.
        has_prefix = len(path) < len(self._with_single_slashes(received))
        return "../" * received.lstrip("/").count("/") + (f"{self._prefix[1:]}/" if has_prefix else "")

    def _without_prefix(self, request: web.BaseRequest, path: str) -> str:
        # A proxy that replaces `/git` with `/` leaves two.
        path = "/" + path.lstrip("/") if path.startswith("//") else path
        if not self._prefix or not f"{path}/".startswith(f"{self._prefix}/"):
            return path
        rest = "/" + path.removeprefix(self._prefix).lstrip("/")
        if (git := _GIT.fullmatch(rest)) is None:
            return rest
        if self._mode == "stripped" or not git[1]:
            return path
        if self._mode == "detect":
            if rest.startswith("/api/") and not rest.startswith(f"{PREFIX}/"):
                return path
            request[MAYBE_PREFIX] = self._prefix[1:]
        return rest

    async def _add_public_url(self, request: web.Request, response: web.StreamResponse) -> None:
        assert self._public is not None
        if request.path.startswith(PREFIX):
            response.headers[PUBLIC_URL] = self._public.url
        if response.headers.get("Location", "").startswith("/") and response.status != _GIT_REDIRECT:
            response.headers["Location"] = self._public.url + response.headers["Location"]


def _checked(sent: str, received: str) -> str:
    """The header may only say which slashes were escaped, or it could get round a proxy's rules."""
    if not (sent.isascii() and sent.startswith("/")) or _normal(sent) != _normal(received):
        raise InvalidRequest(
            f"the request was sent for {quoted(sent)} ({SENT_PATH}), but came for {quoted(received)}; "
            "if a proxy passes on a path prefix, put that in the router's public_url"
        )
    return sent


def _normal(path: str) -> bytes:
    return re.sub(rb"/+", b"/", unquote_to_bytes(as_bytes(path)))


@web.middleware
async def _refuse(request: web.Request, handler: Handler) -> web.StreamResponse:
    if _REFUSAL in request:
        raise request[_REFUSAL]
    return await handler(request)
