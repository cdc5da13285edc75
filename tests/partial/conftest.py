import pytest


@pytest.fixture
def partial(cluster, origin):
    """`partial(**fields)` imports the origin without blobs. It has `a` in two versions, and `deep/b`."""
    for name in ("a", "deep/b", "a"):
        origin.work.commit(name)
    origin.work.git("tag", "-a", "-m", "One", "v1")

    def make(**fields):
        repo = cluster.import_from(origin, **{"filter": "blob:none"} | fields)
        origin.requests.clear()
        return repo

    return make
