import pytest

from tests.accidents.steps import at


@pytest.fixture
def cli(terminal, cluster):
    terminal.env |= at(cluster)
    return terminal


@pytest.fixture
def pushed(work):
    """Gives a repository with the working copy's branches and tags."""
    work.history(3, tagged=True)

    def make(cluster, path=None, **fields):
        repo = cluster.create(path, **fields)
        work.git("push", "--mirror", repo.url)
        return repo

    return make
