"""Serves the dashboard's files."""

from aiohttp import web


def routes() -> list[web.RouteDef]:
    return []
