"""A cluster to back up and one to restore into. Each test starts with both empty."""

import pytest

_EAGER = {"checkpoint_interval": "1s"}


@pytest.fixture(scope="package")
def source_cluster(running_cluster):
    with running_cluster(node_settings=_EAGER, router_settings={"replication_factor": 2}) as cluster:
        yield cluster


@pytest.fixture(scope="package")
def target_cluster(running_cluster):
    with running_cluster() as cluster:
        yield cluster


def _emptied_afterwards(cluster):
    yield cluster
    for repository in list(cluster.client.list_repositories()):
        cluster.client.delete_repository(repository.id, permanent=True)
    cluster.check()


@pytest.fixture
def source(source_cluster):
    yield from _emptied_afterwards(source_cluster)


@pytest.fixture
def target(target_cluster):
    yield from _emptied_afterwards(target_cluster)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "backup"
