"""Who is asking for which repository, and whether they may."""

import secrets

from aiohttp import web

from millpond.cluster.errors import InvalidRequest, MillpondError, Unauthenticated
from millpond.cluster.rpc.messages import GitRequest
from millpond.router import paths
from millpond.router.auth import AdminToken, basic_password, bearer_token
from millpond.router.catalog import repositories
from millpond.router.catalog.database import CatalogUnavailable
from millpond.router.catalog.repositories import Listing
from millpond.router.catalog.routes import Routes

MAX_PROTOCOL = 256


class Visit:
    """One Git request. Its id stays the same through every attempt."""

    route: Listing

    def __init__(self, request: web.Request, token: AdminToken, routes: Routes) -> None:
        authorization = request.headers.get("Authorization", "")
        protocol = request.headers.get("Git-Protocol", "")
        self._routes = routes
        self._name = request.match_info["path"]
        self._offered = bearer_token(authorization) or basic_password(authorization)
        self._anonymous = not token.matches(self._offered)
        self._protocol = protocol[:MAX_PROTOCOL] if protocol.isascii() and protocol.isprintable() else ""
        self._request_id = secrets.token_hex(16)

    async def admit(self, *, push: bool) -> None:
        """A cached route may let a caller in, since the node checks it, but never keeps one out."""
        if push and self._anonymous:
            raise self._challenge()
        try:
            self._path = paths.parse(self._name)
        except InvalidRequest:
            raise self._refusal() from None
        cached = self._routes.cached(self._path)
        self.route = cached if cached and self._may_read(cached) else await self._look_up()

    async def reroute(self, *, same_repository: bool = False) -> int:
        route = await self._look_up()
        if same_repository and route.id != self.route.id:
            raise repositories.missing(self.route.id)
        self.route = route
        return route.set_id

    @property
    def message(self) -> GitRequest:
        route = self.route
        return GitRequest(
            set_id=route.set_id,
            repository_id=route.id,
            epoch=route.epoch,
            path=route.path,
            anonymous=self._anonymous,
            request_id=self._request_id,
            actor="" if self._anonymous else "admin",
            protocol=self._protocol,
        )

    async def _look_up(self) -> Listing:
        try:
            route = await self._routes.look_up(self._path)
        except CatalogUnavailable:
            # Git sends its credentials only when challenged, and they may well open a cached route.
            cached = self._routes.cached(self._path)
            if self._anonymous and not (cached and self._may_read(cached)):
                raise self._challenge() from None
            raise
        if route is None or not self._may_read(route):
            raise self._refusal()
        return route

    def _may_read(self, route: Listing) -> bool:
        return not self._anonymous or route.visibility == "public"

    def _refusal(self) -> MillpondError:
        # Without the token, a private repository and a missing one look alike.
        return self._challenge() if self._anonymous else repositories.missing(paths.quoted(self._name))

    def _challenge(self) -> Unauthenticated:
        if self._offered:
            return Unauthenticated("the token is not valid")
        return Unauthenticated("this needs a token; give it as the password, with any user name")
