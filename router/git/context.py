"""Which repository a Git request is for, and whether its caller may use it."""

from millpond.cluster.api import paths
from millpond.cluster.errors import Conflict, InvalidRequest, MillpondError
from millpond.cluster.rpc.messages import GitLimits, GitRequest
from millpond.router.catalog import repositories
from millpond.router.catalog.database import CatalogUnavailable
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.git.caller import Caller
from millpond.router.proxy.node_request import request_for
from millpond.router.recovery.errors import WrongDatabase


class Redirect(MillpondError):
    """The repository has been renamed to `path`, which the caller may read."""

    code, status = "redirect", 302

    def __init__(self, message: str, path: str = "") -> None:
        super().__init__(message)
        self.path = path


class GitContext:
    """One Git request, through all of its attempts.

    Once `authorize` has returned, `route` is of a repository that the caller may read, and may write if
    `is_push`. The route can be stale, so the node checks it against its log. If the repository has been
    renamed, `route` has its new path, and only the caller's rights on that path count.
    """

    route: CatalogRow

    def __init__(
        self,
        caller: Caller,
        name: str,
        route_cache: RouteCache,
        limits: GitLimits,
        *,
        is_push: bool,
        can_redirect: bool = False,
    ) -> None:
        self.is_push = is_push
        self.caller = caller
        self._name = "/".join(filter(None, name.split("/")))
        self._can_redirect = can_redirect
        self._route_cache = route_cache
        self._limits = limits

    async def authorize(self, maybe_prefix: str | None) -> None:
        """A cached route may let a caller in, since the node checks it, but never keeps one out."""
        if self.is_push and self.caller.is_anonymous:
            raise self.caller.authentication_error
        try:
            if maybe_prefix:
                self._name = await self._with_or_without(maybe_prefix)
            self._path = paths.parse(self._name)
        except InvalidRequest:
            raise self._refusal() from None
        is_forbidden = self.is_push and not self.caller.grant.allows("write", self._path)
        # No node would check a cached route before this refusal, which reveals that the repository exists.
        cached = None if is_forbidden else self._route_cache.cached(self._path)
        self.route = cached if cached and self._may_read(cached) else await self._look_up()

    async def reroute(self, *, same_repository: bool = False) -> int:
        """Asks the catalog again, and returns the set id. Another repository may have the path by now."""
        route = await self._look_up()
        if same_repository and route.id != self.route.id:
            raise repositories.missing(self.route.id)
        self.route = route
        return route.set_id

    @property
    def requested_path(self) -> str:
        return self._path

    @property
    def is_renamed(self) -> bool:
        """Whether the request names the repository by a former path. `reroute` may find that out."""
        return not self.route.is_at(self._path)

    @property
    def renaming(self) -> str:
        return f"{self._path} has been renamed to {self.route.path}"

    def redirect_if_renamed(self) -> None:
        if self._can_redirect and self.is_renamed:
            raise Redirect(self.renaming, self.route.path)

    @property
    def message(self) -> GitRequest:
        caller = self.caller
        return request_for(self.route, caller.grant, caller.request_id, self._limits, caller.checked_protocol)

    async def _with_or_without(self, prefix: str) -> str:
        """Nothing says whether the proxy strips the prefix, so the name is that of whichever exists."""
        longer = f"{prefix}/{self._name}"
        if (found := await self._find(longer)) is None:
            return self._name
        if (other := await self._find(self._name)) is None:
            return longer
        has_longer, has_shorter = found.is_at(paths.parse(longer)), other.is_at(paths.parse(self._name))
        if has_longer != has_shorter or found.id == other.id:
            # A redirect never hides a repository.
            return longer if has_longer else self._name
        if not (self._may_read(found) or self._may_read(other)):
            raise self._refusal()
        raise Conflict(
            f"this URL can mean {paths.quoted(self._name)} or {paths.quoted(longer)}; "
            "the router's proxy_prefix setting must say whether the proxy strips the path prefix"
        )

    async def _find(self, name: str) -> CatalogRow | None:
        """A redirect that the caller may not follow counts as missing."""
        try:
            path = paths.parse(name)
        except InvalidRequest:
            return None
        try:
            route = await self._route_cache.look_up(path)
        except CatalogUnavailable:
            return self._route_cache.cached(path)
        return route if route and (route.is_at(path) or self._may_read(route)) else None

    async def _look_up(self) -> CatalogRow:
        try:
            route = await self._route_cache.look_up(self._path)
        except WrongDatabase:
            raise
        except CatalogUnavailable:
            # Git sends its credentials only when challenged, and with them the cached route may be enough.
            cached = self._route_cache.cached(self._path)
            if self.caller.is_anonymous and not (cached and self._may_read(cached)):
                raise self.caller.authentication_error from None
            raise
        if route is not None and self._may_read(route):
            if self.is_push:
                self.caller.grant.require("write", route.path)
            return route
        if route is not None and not self.caller.is_anonymous:
            # Fail as for a missing repository, or the difference would reveal that this one exists.
            await self._route_cache.require_complete()
        raise self._refusal()

    def _may_read(self, route: CatalogRow) -> bool:
        return self.caller.grant.sees(route.path, route.visibility)

    def _refusal(self) -> MillpondError:
        # To someone without access, a private repository and a missing one look alike.
        if self.caller.is_anonymous:
            return self.caller.authentication_error
        return repositories.missing(paths.quoted(self._name))
