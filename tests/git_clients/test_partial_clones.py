"""Clients' own partial clones, against each kind of repository."""

import pytest


@pytest.fixture(params=["ordinary", "pooled", "partial"])
def repo(request, cluster, origin):
    for name in ("top", "docs/guide", "src/main", "top"):
        origin.work.commit(name)
    origin.work.commit("src/large", b"x" * 4096)
    if request.param == "partial":
        return cluster.import_from(origin, filter="blob:none")
    repo = cluster.create(visibility="public")
    origin.work.git("push", repo.url, "main")
    return repo.fork() if request.param == "pooled" else repo


def missing(clone):
    return len(clone.git("rev-list", "--objects", "--missing=print", "--quiet", "HEAD").split())


def test_filtered_and_sparse_clones_work_and_can_push(repo, origin, tmp_path):
    for number, (options, lacks) in enumerate(
        [
            (["--filter=blob:limit=1k", "--no-checkout"], 1),
            (["--filter=blob:none", "--sparse"], 4),
            (["--filter=tree:0", "--sparse"], None),
            (["--filter=blob:none", "--depth=1", "--sparse", "-c", "protocol.version=0"], None),
        ]
    ):
        clone = repo.clone(tmp_path / str(number), *options)
        assert missing(clone) == lacks if lacks else missing(clone)
        clone.git("sparse-checkout", "set", "docs")
        clone.git("checkout", "--quiet", "main")
        assert (clone.path / "docs/guide").read_text() == (origin.work.path / "docs/guide").read_text()
        assert not (clone.path / "src").exists()
        tip = clone.commit("docs/new")
        clone.git("push", "origin", f"HEAD:refs/heads/from-{number}")
        assert repo.refs()[f"refs/heads/from-{number}"] == tip
        assert clone.git("show", "HEAD:src/large") == "x" * 4096
    repo.fsck()
    repo.clone(tmp_path / "all").git("fsck", "--full")
