"""Gives every failure that no handler has caught the JSON error shape."""

import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, MillpondError, NotFound, Unauthenticated
from millpond.cluster.rpc.server import error_response
from millpond.router.errors import client_error

log = structlog.get_logger()


class MethodNotAllowed(InvalidRequest):
    code, status = "method_not_allowed", 405


def for_users(error: Exception, request: web.Request) -> MillpondError:
    """A bug's details go to the log, and not to the caller."""
    if not isinstance(error, MillpondError):
        log.error("request failed", method=request.method, path=quoted(request.path), exc_info=error)
    return client_error(error)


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
