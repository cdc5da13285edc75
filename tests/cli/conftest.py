import pytest


@pytest.fixture
def admin(terminal, cluster):
    """A terminal that is pointed at the shared cluster."""
    terminal.env |= {"MILLPOND_URL": cluster.url, "MILLPOND_TOKEN": cluster.token}
    return terminal
