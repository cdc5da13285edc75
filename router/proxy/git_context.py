"""Who is asking for which repository, and whether they may."""

from aiohttp import web

from millpond.cluster.api import paths
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError, Unauthenticated
from millpond.cluster.rpc.messages import GitLimits, GitRequest
from millpond.cluster.runtime import request_ids
from millpond.router.access.authenticator import Authenticator
from millpond.router.access.credentials import basic_password, bearer_token
from millpond.router.access.grants import NOBODY, Grant
from millpond.router.catalog import repositories
from millpond.router.catalog.database import CatalogUnavailable
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.recovery.errors import WrongDatabase
from millpond.router.web.access_log import ACTOR
from millpond.router.web.proxy_headers import MAYBE_PREFIX

MAX_PROTOCOL = 256


def request_for(
    route: CatalogRow, grant: Grant, request_id: str, limits: GitLimits, protocol: str = ""
) -> GitRequest:
    return GitRequest(
        set_id=route.set_id,
        repository_id=route.id,
        epoch=route.epoch,
        path=route.path,
        anonymous=not grant.allows("read", route.path),
        request_id=request_id,
        actor=grant.actor,
        protocol=protocol,
        limits=limits,
    )


class GitContext:
    """One Git request. Its id stays the same through every attempt."""

    route: CatalogRow

    def __init__(
        self, request: web.Request, authenticator: Authenticator, routes: RouteCache, limits: GitLimits
    ) -> None:
        authorization = request.headers.get("Authorization", "")
        protocol = request.headers.get("Git-Protocol", "")
        self._request, self._authenticator, self._routes, self._limits = (
            request,
            authenticator,
            routes,
            limits,
        )
        self._name = request.match_info["path"]
        self._offered = bearer_token(authorization) or basic_password(authorization)
        self._grant = NOBODY
        self._challenge: MillpondError = Unauthenticated(
            "this needs a token; give it as the password, with any user name"
        )
        self._protocol = protocol[:MAX_PROTOCOL] if protocol.isascii() and protocol.isprintable() else ""
        self._request_id = request_ids.current()

    async def admit(self, *, push: bool) -> None:
        """A cached route may let a caller in, since the node checks it, but never keeps one out."""
        if self._offered:
            try:
                self._grant = await self._authenticator.grant_for(self._offered)
                self._request[ACTOR] = self._grant.actor
            except (Unauthenticated, CatalogUnavailable) as error:
                # A public repository can still be read.
                self._challenge = error
        if push and self._grant is NOBODY:
            raise self._challenge
        try:
            if prefix := self._request.get(MAYBE_PREFIX):
                self._name = await self._with_or_without(prefix)
            self._path = paths.parse(self._name)
        except InvalidRequest:
            raise self._refusal() from None
        is_forbidden = push and not self._grant.allows("write", self._path)
        # Nothing would check a cached route before this refusal, which shows that the repository exists.
        cached = None if is_forbidden else self._routes.cached(self._path)
        self.route = cached if cached and self._may_read(cached) else await self._look_up()
        if is_forbidden:
            self._grant.require("write", self.route.path)

    async def reroute(self, *, same_repository: bool = False) -> int:
        route = await self._look_up()
        if same_repository and route.id != self.route.id:
            raise repositories.missing(self.route.id)
        self.route = route
        return route.set_id

    @property
    def message(self) -> GitRequest:
        return request_for(self.route, self._grant, self._request_id, self._limits, self._protocol)

    async def _with_or_without(self, prefix: str) -> str:
        """Nothing says whether the proxy strips the prefix, so the name is that of whichever exists."""
        longer = f"{prefix}/{self._name}"
        if (found := await self._find(longer)) is None:
            return self._name
        if (other := await self._find(self._name)) is None:
            return longer
        if not (self._may_read(found) or self._may_read(other)):
            raise self._refusal()
        raise Conflict(
            f"this URL can mean {paths.quoted(self._name)} or {paths.quoted(longer)}; "
            "the router's proxy_prefix setting must say whether the proxy strips the path prefix"
        )

    async def _find(self, name: str) -> CatalogRow | None:
        try:
            path = paths.parse(name)
        except InvalidRequest:
            return None
        try:
            return await self._routes.look_up(path)
        except CatalogUnavailable:
            return self._routes.cached(path)

    async def _look_up(self) -> CatalogRow:
        try:
            route = await self._routes.look_up(self._path)
        except WrongDatabase:
            raise
        except CatalogUnavailable:
            # Git sends its credentials only when challenged, and they may well open a cached route.
            cached = self._routes.cached(self._path)
            if self._grant is NOBODY and not (cached and self._may_read(cached)):
                raise self._challenge from None
            raise
        if route is not None and self._may_read(route):
            return route
        if route is not None and self._grant is not NOBODY:
            # As for a missing repository, or the difference would show that this one exists.
            await self._routes.require_current()
        raise self._refusal()

    def _may_read(self, route: CatalogRow) -> bool:
        return self._grant.sees(route.path, route.visibility)

    def _refusal(self) -> MillpondError:
        # To someone without access, a private repository and a missing one look alike.
        return self._challenge if self._grant is NOBODY else repositories.missing(paths.quoted(self._name))
