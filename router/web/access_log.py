"""Gives each request its id, its line in the log and its place in the metrics."""

import asyncio
import secrets
import time

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, Counter, Histogram

from millpond.cluster.redaction import redacted
from millpond.cluster.runtime import logs, request_ids

ACTOR = web.RequestKey("actor", str)
FAILURE = web.RequestKey("failure", Exception)
"""For an error that is sent with status 200, since git would show no other."""

_ID = web.RequestKey("request_id", str)
_CLIENT_CLOSED = 499
_BUCKETS = (0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 120, 600)
_UNLOGGED = {"healthz", "readyz", "serving", "metrics", "internal"}


class AccessLog:
    """The outermost middleware, so it also sees requests that are refused, or that the client drops."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._requests = Counter(
            "millpond_requests",
            "Requests that this router has answered.",
            ["route", "status"],
            registry=registry,
        )
        self._seconds = Histogram(
            "millpond_request_seconds", "How long they took.", ["route"], buckets=_BUCKETS, registry=registry
        )

    def attach(self, app: web.Application) -> None:
        app.middlewares.insert(0, self._observe)
        app.on_response_prepare.append(_add_request_id)

    @web.middleware
    async def _observe(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Never the client's own: a node answers a repeated id with its first result.
        request[_ID] = request_id = secrets.token_hex(16)
        began, status = time.perf_counter(), _CLIENT_CLOSED
        try:
            with request_ids.serving(request_id if _endpoint_name(request) not in _UNLOGGED else ""):
                response = await handler(request)
            status = getattr(request.get(FAILURE), "status", response.status)
            return response
        finally:
            # After the response has gone out.
            asyncio.get_running_loop().call_soon(self._record, request, status, time.perf_counter() - began)

    def _record(self, request: web.Request, status: int, seconds: float) -> None:
        # No header and no query is logged: they may hold a token.
        self.record(
            _endpoint_name(request),
            status,
            seconds,
            request_id=request[_ID],
            path=request.rel_url.raw_path,
            actor=request.get(ACTOR, ""),
            address=request.remote,
        )

    def record(
        self,
        route: str,
        status: int,
        seconds: float,
        *,
        request_id: str,
        path: str,
        actor: str,
        address: str | None,
    ) -> None:
        """For any transport. `route` must be one of a fixed set of names."""
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)
        if route not in _UNLOGGED:
            facts = {
                "request_id": request_id,
                "route": route,
                "path": redacted(path)[:300],
                "status": status,
                "seconds": round(seconds, 4),
                "actor": actor,
                "address": address,
            }
            logs.log_request(facts)


def _endpoint_name(request: web.Request) -> str:
    """One of a fixed set of names, so that clients cannot add labels to the metrics."""
    if request.match_info.http_exception:
        return "unknown"
    return request.match_info.route.name or "internal"


async def _add_request_id(request: web.Request, response: web.StreamResponse) -> None:
    if _ID in request:
        response.headers[request_ids.HEADER] = request[_ID]
