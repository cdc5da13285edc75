"""The marks and the origin go wherever a partial repository does."""

from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

from millpond.tools.backup.restore import restore_backup
from millpond.tools.backup.take import take_backup
from tests.harness.disks import pool_directories
from tests.harness.repo import Repo
from tests.harness.rotation import rotate_secret
from tests.partial.steps import blob, commit_entry, packs_of, unchecked_out, write_blob


@pytest.fixture(scope="module")
def cluster(running_cluster):
    with running_cluster() as cluster:
        yield cluster


def test_a_repair_a_move_and_a_restore_keep_the_marks(partial, cluster, origin, tmp_path):
    parent = partial(visibility="public")
    repo = parent.fork()
    clone = unchecked_out(repo, tmp_path / "clone")
    commit_entry(clone, "c", write_blob(clone, "mine"))
    clone.git("push", "origin", "main")
    before = packs_of(repo)

    for directory in (repo.directories()["node-2"], pool_directories(repo)["node-2"]):
        # In one step, since the scrub may begin to write it again at any moment.
        directory.rename(tmp_path / directory.name)
    cluster.api("POST", f"{repo.route}/verify")
    repo.fsck()
    repo.move(*cluster.nodes[1:])
    assert packs_of(repo) == before
    take_backup(cluster.client, tmp_path / "backup")
    for each in (repo, parent):
        each.delete()
    assert len(restore_backup(cluster.client, tmp_path / "backup", skip_existing=True).restored) == 2

    restored = {
        each.path: Repo(cluster, msgspec.to_builtins(each)) for each in cluster.client.list_repositories()
    }
    repo, parent = restored[repo.path], restored[parent.path]
    assert packs_of(repo) == before and origin.requests == []
    repo.fsck()
    repo.clone(tmp_path / "all").git("fsck", "--full")
    origin.work.git("reset", "--quiet", "--hard", "HEAD~")
    assert parent.sync()["updated"] == 1


def test_whatever_was_loaded_can_be_restored(partial, cluster, origin, tmp_path):
    origin.work.commit(".gitmodules", '[submodule "x"]\n\tpath = x\n\turl = --upload-pack=true\n')
    repo, copy = partial(), cluster.unused_path()
    repo.clone(tmp_path / "clone", "--bare")
    take_backup(cluster.client, tmp_path / "backup")
    assert restore_backup(cluster.client, tmp_path / "backup", repository=repo.path, to=copy).restored == [
        copy
    ]


def test_a_clone_outlives_the_leader_that_was_loading_for_it(partial, cluster, origin, tmp_path):
    repo = partial()
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("blobs-fetched") as failpoint:
        clone = thread.submit(repo.clone, tmp_path / "clone")
        leader = cluster.node(failpoint.wait_reached())
        leader.kill()
    clone.result().git("fsck", "--full")
    leader.start()
    cluster.wait_until_ready()
    repo.fsck()


def test_credentials_outlast_a_rotation_of_the_cluster_secret(partial, cluster, origin):
    origin.credentials = "me:word"
    repo = cluster.import_from(origin.url_with("me:word"), filter="blob:none", visibility="public")
    repo = repo.fork()
    generation = repo.info()["generation"]
    rotate_secret(cluster, lambda: repo.info()["generation"] > generation)
    assert repo.can_fetch(blob(origin.work, "a"))
