from contextlib import ExitStack

import pytest

from tests.database.servers import pgbouncer


@pytest.fixture
def pooled(tmp_path_factory, ports):
    """`pooled(url, **settings)` is the same database through a PgBouncer of its own."""
    with ExitStack() as stack:
        yield lambda url, **settings: stack.enter_context(
            pgbouncer(tmp_path_factory.mktemp("pgbouncer"), ports.claim(), url, **settings)
        )
