import pytest

from tests.rules import ways


@pytest.fixture(autouse=True)
def no_mirror_outlives_its_origin(cluster):
    yield
    for (repository,) in cluster.sql("SELECT repository_id FROM mirrors"):
        cluster.client.delete_repository(repository)


@pytest.fixture
def new_way(cluster, tmp_path, new_origin):
    return lambda kind, **options: kind(cluster, tmp_path, new_origin, **options)


@pytest.fixture(params=ways.ALL, ids=lambda kind: kind.__name__)
def way(request, new_way):
    return new_way(request.param)


@pytest.fixture
def http(new_way):
    return new_way(ways.Http)
