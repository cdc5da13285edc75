"""What an import and a sync say about LFS objects while nodes of the last release are running."""

import os

from tests.harness.mock_lfs import MockLfs
from tests.harness.repo import Repo
from tests.imports.test_urls import begin


def test_an_older_node_is_reported_as_one_that_brought_no_lfs_objects(mixed_cluster, new_origin):
    cluster, server = mixed_cluster(1, new=["router"]), MockLfs(new_origin(), new_origin())
    server.commit(os.urandom(100))

    made = cluster.finish(begin(cluster, server.origin.url)[1])["result"]

    assert "older release" in made["notes"][-1] and "Git LFS" in made["notes"][-1]
    assert Repo(cluster, made).sync(url=server.origin.url)["notes"] == made["notes"][-1:]
