import pytest

from tests.harness import git
from tests.harness.ssh import SshUser


@pytest.fixture(scope="session")
def writer(cluster):
    return SshUser.of(cluster, name="Tess")


@pytest.fixture
def user(writer, monkeypatch):
    """Every git of this test uses their key."""
    monkeypatch.setitem(git.ENVIRONMENT, "GIT_SSH_COMMAND", writer.env["GIT_SSH_COMMAND"])
    return writer


@pytest.fixture(params=[0, 2], ids=["v0", "v2"])
def protocol(request, monkeypatch):
    parameters = git.ENVIRONMENT["GIT_CONFIG_PARAMETERS"] + f" 'protocol.version={request.param}'"
    monkeypatch.setitem(git.ENVIRONMENT, "GIT_CONFIG_PARAMETERS", parameters)
    return request.param
