import pytest

from tests.harness import git


@pytest.fixture(scope="module")
def _secured(running_cluster):
    # The scrub would race `verify` for the damage that a test does.
    with running_cluster(node_settings={"scrub_rate": 0}, tls=True) as cluster:
        yield cluster


@pytest.fixture
def secured(_secured, monkeypatch):
    """A cluster with TLS everywhere. Git trusts only the CA that stands for a public one."""
    monkeypatch.setitem(git.ENVIRONMENT, "GIT_SSL_CAINFO", str(_secured.router.ca_file))
    yield _secured
    _secured.check()
