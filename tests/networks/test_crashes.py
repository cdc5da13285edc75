"""A crash between any two steps is finished or undone, and leaves no row or directory behind."""

import os

import pytest

from tests.harness import disks
from tests.networks.steps import crash_at, force_push_away_a_secret, own_objects


@pytest.fixture(scope="module")
def fragile(running_cluster):
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def upstream(fragile, work):
    repo = fragile.create(visibility="public")
    work.commit(data=os.urandom(200_000))
    work.git("push", repo.url, "main")
    yield repo
    disks.wait_until_disks_match_the_catalog(fragile)


def mirrored(repo):
    (row,) = repo.cluster.sql("SELECT network_id, role FROM repositories WHERE repository_id = $1", repo.id)
    return row["role"] and {"id": row["network_id"], "role": row["role"]}


@pytest.mark.parametrize("point", ["intent-recorded", "operation-committed", "merged", "intent-logged"])
def test_a_join(fragile, upstream, work, point):
    copy = fragile.create()
    work.commit()
    work.git("push", copy.url, "main")
    crash_at(fragile, point, lambda: copy.join(upstream))
    assert mirrored(copy) == mirrored(upstream) | {"role": "read-only"} == copy.info()["network"]
    assert own_objects(copy) == 3
    copy.fsck()


@pytest.mark.parametrize("point", ["intent-recorded", "rewritten", "operation-committed", "intent-logged"])
def test_the_last_members_leave(fragile, upstream, point):
    upstream.fork().delete()
    crash_at(fragile, point, upstream.leave)
    assert mirrored(upstream) is upstream.info()["network"] is None
    upstream.fsck()


@pytest.mark.parametrize("point", ["rewritten", "intent-logged"])
def test_turning_public(fragile, upstream, work, point):
    upstream.update(visibility="private")
    secret = force_push_away_a_secret(upstream, work)
    crash_at(fragile, point, lambda: upstream.update(visibility="public"))
    work.git("ls-remote", upstream.anonymous_url)
    assert not upstream.can_fetch(secret)


@pytest.mark.parametrize("point", ["operation-committed", "intent-logged"])
def test_a_first_fork_and_the_last_delete(fragile, upstream, point):
    path = fragile.unused_path()
    crash_at(fragile, point, lambda: upstream.fork(path))
    assert [member["path"] for member in upstream.network()["items"]] == [upstream.path, path]
    fragile.client.delete_repository(path)
    crash_at(fragile, point, upstream.delete)
    assert fragile.request("GET", upstream.route)[0] == 404


def test_a_pools_repack(fragile, upstream):
    fork = upstream.fork()
    crash_at(fragile, "merged", fork.optimize)
    assert fork.optimize() == []
    fork.fsck()
