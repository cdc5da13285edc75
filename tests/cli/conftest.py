from contextlib import closing

import pytest

from tests.harness.terminal import Terminal


@pytest.fixture
def terminal(tmp_path):
    with closing(Terminal(tmp_path / "home")) as terminal:
        yield terminal


@pytest.fixture
def admin(terminal, cluster):
    """A terminal that is pointed at the shared cluster."""
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    return terminal
