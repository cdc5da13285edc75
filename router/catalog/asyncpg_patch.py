"""The one change to asyncpg's behaviour. No other file knows its private names."""

import asyncpg


class TerminableConnection(asyncpg.Connection):
    """One task may terminate it while another is in the middle of a query.

    asyncpg drops its protocol object then, so a query that has just been prepared fails with AttributeError.
    A protocol that is kept refuses the query with InterfaceError, as after any other loss of a connection.
    """

    def terminate(self) -> None:
        protocol = self._protocol  # type: ignore[has-type]
        super().terminate()
        self._protocol = protocol
