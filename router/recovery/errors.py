"""Refusals for a database that answers, but cannot be trusted."""

from millpond.cluster.errors import CatalogLost, MillpondError
from millpond.router.catalog.database import CatalogUnavailable


class CatalogBehind(CatalogLost, CatalogUnavailable):
    """Whatever waits out an outage of the database waits this out too."""

    def __init__(self, message: str) -> None:
        MillpondError.__init__(self, message)


class WrongDatabase(CatalogBehind):
    """It is empty, or another cluster's. It lists no repository of these nodes, so anyone may be told."""
