import os

import pytest


@pytest.fixture(scope="module")
def five(running_cluster):
    """Five nodes and two routers. A test that kills one starts it again."""
    with running_cluster(5) as cluster:
        cluster.add_router()
        yield cluster


@pytest.fixture
def seeded(work):
    def seed(cluster, size=300_000, **fields):
        repo = cluster.create(**{"visibility": "public"} | fields)
        work.git("checkout", "--quiet", "--orphan", f"for-{repo.id}")
        work.commit(data=os.urandom(size))
        work.git("branch", "--move", "--force", "main")
        work.git("push", repo.url, "main")
        return repo

    return seed
