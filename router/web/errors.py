"""Gives every failure that no handler has caught the JSON error shape."""

from aiohttp import web
from aiohttp.typedefs import Handler

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, MillpondError, NotFound, Unauthenticated
from millpond.cluster.rpc.server import error_response
from millpond.router.errors import client_error


class MethodNotAllowed(InvalidRequest):
    code, status = "method_not_allowed", 405


def for_users(error: Exception, request: web.Request) -> MillpondError:
    return client_error(error, method=request.method, path=quoted(request.path))


@web.middleware
async def json_errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    headers = {}
    failure: MillpondError
    try:
        return await handler(request)
    except web.HTTPMethodNotAllowed as error:
        headers["Allow"] = ", ".join(sorted(error.allowed_methods))
        failure = MethodNotAllowed(f"{quoted(request.path)} takes {headers['Allow']}, not {request.method}")
    except web.HTTPNotFound:
        failure = NotFound(f"there is no route {quoted(request.path)}")
    except Exception as error:
        failure = for_users(error, request)
    if isinstance(failure, Unauthenticated):
        headers["WWW-Authenticate"] = 'Bearer realm="Millpond"'
    response = error_response(failure)
    response.headers.update(headers)
    return response
