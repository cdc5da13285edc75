"""A backup does not wait for each repository of a storage set that is down."""

import pytest
from msgspec.structs import replace

from millpond.client.client import Client
from millpond.cluster.errors import Unavailable
from millpond.tools import retries
from millpond.tools.backup.take import take_backup


@pytest.fixture(scope="module")
def parallel(running_cluster):
    with running_cluster(router_settings={"max_parallel_sets": 9}) as cluster:
        yield cluster, {repo.id: cluster.set_of(repo) for repo in [cluster.create() for _ in range(12)]}


@pytest.mark.parametrize(
    ("names_sets", "sets_down", "attempts"), [(True, 1, 1), (True, 3, 3), (False, 1, 4), (False, 3, 1)]
)
def test_one_failure_stands_for_its_set(parallel, folder, monkeypatch, names_sets, sets_down, attempts):
    cluster, set_ids = parallel
    down, failed = sorted(set(set_ids.values()))[:sets_down], []
    monkeypatch.setattr(retries, "_PAUSES", ())

    class Unlucky(Client):
        def list_repositories(self, **options):
            for each in super().list_repositories(**options):
                yield each if names_sets else replace(each, storage_set=None)

        def status(self):
            status = super().status()
            sets = [replace(s, state="unavailable") if s.id in down else s for s in status.storage_sets]
            return replace(status, storage_sets=sets)

        def capture_network(self, repository):
            if set_ids[repository] in down:
                failed.append(repository)
                raise Unavailable("its set has no majority")
            return super().capture_network(repository)

    taken = take_backup(Unlucky(cluster.url, cluster.token), folder)
    assert (taken.repositories, len(taken.missed), len(failed)) == (
        12 - 4 * sets_down,
        4 * sets_down,
        attempts,
    )
