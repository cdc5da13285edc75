"""Git LFS with the stock client."""

import json
import os

import pytest

from tests.harness.git import git, try_git
from tests.harness.lfs import Lfs, LfsWork

AUTHOR = {"name": "Tess Ter", "email": "tess@example.com"}


def token_url(repo, name, access="write"):
    body = {"name": name, "repositories": [repo.path], "access": access}
    return repo.anonymous_url.replace("://", f"://x:{repo.cluster.api('POST', '/tokens', body)['token']}@", 1)


@pytest.fixture
def lfs_work(tmp_path):
    return LfsWork.init(tmp_path / "work")


@pytest.mark.smoke
def test_git_lfs_pushes_clones_and_fetches(cluster, lfs_work, tmp_path):
    repo = cluster.create()
    files = {
        "small.bin": os.urandom(100),
        "with space/large.bin": os.urandom(3 * 2**20 + 1),
        "empty.bin": b"",
    }
    for name, data in files.items():
        lfs_work.commit(name, data)
    lfs_work.git("push", repo.url, "main")

    clone = LfsWork.clone(token_url(repo, "reader", "read"), tmp_path / "clone")
    assert {name: (clone.path / name).read_bytes() for name in files} == files

    lfs_work.commit("small.bin", later := os.urandom(200))
    lfs_work.git("push", repo.url, "main")
    clone.git("fetch")
    clone.git("lfs", "fetch", "origin", "origin/main")
    clone.git("-c", "lfs.url=http://127.0.0.1:1", "merge", "origin/main")
    assert (clone.path / "small.bin").read_bytes() == later
    repo.fsck()


def test_a_fork_is_cloned_pushed_to_and_merged(cluster, lfs_work, tmp_path):
    upstream = cluster.create(visibility="public")
    lfs_work.commit("old.bin", old := os.urandom(1000))
    lfs_work.git("push", upstream.url, "main")
    fork = upstream.fork(visibility="private")

    theirs = LfsWork.clone(fork.url, tmp_path / "theirs")
    theirs.commit("new.bin", new := os.urandom(200_000))
    theirs.git("push")
    assert not Lfs(upstream).can_read(new)
    merge = {"branch": "main", "revision": "main", "source_repository": fork.path, "author": AUTHOR}
    cluster.api("POST", f"{upstream.route}/merges", merge)
    fork.delete()

    anonymous = LfsWork.clone(upstream.anonymous_url, tmp_path / "anonymous")
    assert [(anonymous.path / name).read_bytes() for name in ("old.bin", "new.bin")] == [old, new]


def test_a_lock_stops_another_owners_push_until_it_is_lifted(cluster, lfs_work, tmp_path):
    repo = cluster.create()
    lfs_work.commit("art/zoë.bin")
    lfs_work.git("remote", "add", "origin", token_url(repo, "first"))
    lfs_work.git("push", "--set-upstream", "origin", "main")
    other = LfsWork.clone(token_url(repo, "second"), tmp_path / "other")
    other.git("config", "lfs.locksverify", "true")

    lfs_work.git("lfs", "lock", "art/zoë.bin")

    (lock,) = json.loads(other.git("lfs", "locks", "--json"))
    assert (lock["path"], lock["owner"]) == ("art/zoë.bin", {"name": "first"})
    assert b"locked by 'first'" in other.try_git("lfs", "lock", "art/zoë.bin").stderr
    assert b"--force" in other.try_git("lfs", "unlock", f"--id={lock['id']}").stderr
    other.commit("art/zoë.bin")
    assert other.try_git("push").returncode != 0

    # A new token with the same name has the same locks.
    lfs_work.git("remote", "set-url", "origin", token_url(repo, "first"))
    lfs_work.git("lfs", "unlock", "art/zoë.bin")
    other.git("push")
    assert json.loads(other.git("lfs", "locks", "--json")) == []


def test_a_refused_upload_stops_the_push_and_says_why(cluster, lfs_work):
    repo = cluster.create()
    repo.update(quota=100_000)
    lfs_work.commit("large.bin", os.urandom(200_000))

    push = lfs_work.try_git("push", repo.url, "main")

    assert push.returncode != 0
    assert f"would take {repo.path} past its quota".encode() in push.stdout + push.stderr
    assert repo.refs() == {}


def test_a_damaged_local_object_stops_the_push(cluster, lfs_work):
    repo = cluster.create()
    lfs_work.commit("file.bin", b"sound")
    (stored,) = (path for path in (lfs_work.path / ".git/lfs/objects").rglob("*") if path.is_file())
    stored.chmod(0o600)
    stored.write_bytes(b"wrong")

    push = lfs_work.try_git("-c", "lfs.transfer.maxretries=1", "push", repo.url, "main")

    assert push.returncode != 0
    assert b"have the SHA-256" in push.stdout + push.stderr
    assert repo.refs() == {}


def test_the_setting_refuses_a_push_that_skipped_its_uploads(cluster, lfs_work):
    repo = cluster.create()
    lfs_work.commit("before.bin")
    lfs_work.git("push", "--no-verify", repo.url, "main")
    repo.update(require_lfs_objects=True)
    lfs_work.commit("text")
    lfs_work.git("push", "--no-verify", repo.url, "main")
    lfs_work.commit("after.bin")

    refused = try_git(lfs_work.path, "push", "--no-verify", repo.url, "main")

    assert refused.returncode != 0
    assert b"git lfs push --all" in refused.stderr
    git(lfs_work.path, "push", repo.url, "main")
