"""The one way that a route joins the admin API, so that none is open by accident."""

from collections.abc import Iterable

from aiohttp import web
from aiohttp.typedefs import Handler

from millpond.cluster.errors import Unauthenticated
from millpond.router.api.models import PREFIX
from millpond.router.auth import AdminToken, bearer_token


def guarded(token: AdminToken, routes: Iterable[web.RouteDef]) -> list[web.RouteDef]:
    def guard(handler: Handler) -> Handler:
        async def serve(request: web.Request) -> web.StreamResponse:
            given = bearer_token(request.headers.get("Authorization", ""))
            if given is None:
                raise Unauthenticated("this needs the admin token, sent as `Authorization: Bearer <token>`")
            if not token.matches(given):
                raise Unauthenticated("the token is not valid")
            return await handler(request)

        return serve

    return [web.route(route.method, PREFIX + route.path, guard(route.handler)) for route in routes]
