import os

import pytest


@pytest.fixture
def upstream(cluster, work):
    repo = cluster.create(visibility="public")
    work.history(3, tagged=True)
    work.commit(data=os.urandom(300_000))
    work.git("push", "--mirror", repo.url)
    return repo
