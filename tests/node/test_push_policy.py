"""A rule that is added to the policy, and nowhere else, applies to every way of changing refs."""

from pathlib import Path

import pytest

from millpond.client.edit import write
from millpond.node.writes import policy
from millpond.tools.importing import import_tree
from tests.forge.editing import commit, refusal
from tests.harness.daemons import with_hook
from tests.harness.wire import ZERO, pack_of
from tests.node.test_batched_pushes import Writers, accepted


@pytest.fixture(scope="module")
def cluster(running_cluster):
    with running_cluster(nodes=1) as cluster:
        (node,) = cluster.nodes
        node.stop()
        node.environment |= with_hook(Path(__file__).parent / "push_rule")
        node.start()
        cluster.wait_until_ready()
        yield cluster


def commit_unfinished(work):
    work.git("commit", "--quiet", "--allow-empty", "--message", "WIP")
    return work.git("rev-parse", "HEAD")


@pytest.mark.parametrize("fields", [{}, {"filter": "blob:none"}], ids=["ordinary", "partial"])
def test_a_push_alone(cluster, origin, fields):
    origin.work.commit()
    repo, finished = cluster.import_from(origin, **fields), origin.work.commit()
    origin.work.git("push", repo.url, "main")
    commit_unfinished(origin.work)
    assert b"no work in progress by push" in origin.work.try_git("push", repo.url, "main").stderr
    assert repo.refs()["refs/heads/main"] == finished


def test_pushes_in_a_batch(cluster, tmp_path):
    writers = Writers(cluster, tmp_path)
    pushes = [writers.prepare(f"writer-{n}") for n in range(3)]
    writers.work.git("checkout", "--quiet", "main")
    unfinished = commit_unfinished(writers.work)
    refused = ([(ZERO, unfinished, "refs/heads/wip")], pack_of(writers.work, unfinished, objects=True))
    *reports, report = writers.push_together([*pushes, refused])
    assert reports == accepted(pushes)
    assert report[1] == "ng refs/heads/wip no work in progress by push"
    assert not writers.repo.can_fetch(unfinished)


def test_pushes_that_satisfy_the_rule_still_share_a_pack(cluster, tmp_path):
    writers = Writers(cluster, tmp_path)
    pushes = [writers.prepare(f"writer-{n}") for n in range(3)]
    assert writers.push_together(pushes) == accepted(pushes)
    assert writers.packs() == 3


def test_a_write_through_the_api(cluster):
    repo = cluster.create()
    tip = commit(repo, None, write("a", b"one"))
    assert "no work in progress by api" in refusal(commit, repo, tip, write("a", b"two"), message="WIP")
    assert repo.refs()["refs/heads/main"] == tip


def test_a_sync(cluster, origin):
    tip = origin.work.commit()
    repo = cluster.import_from(origin, filter="blob:none")
    commit_unfinished(origin.work)
    assert repo.sync()["left_out"] == [{"ref": "refs/heads/main", "reason": "no work in progress by sync"}]
    assert repo.refs()["refs/heads/main"] == tip


def test_a_catch_up(cluster, work, tmp_path):
    tree, prefix = tmp_path / "tree", cluster.unused_path()
    work.commit()
    work.git("clone", "--quiet", "--bare", ".", tree / "app.git")
    assert import_tree(cluster.client, tree, prefix=prefix).failed == []
    commit_unfinished(work)
    work.git("push", "--quiet", tree / "app.git", "main")
    (result,) = import_tree(cluster.client, tree, prefix=prefix).repositories
    assert [each.reason for each in result.left_out] == ["no work in progress by catch_up"]


def test_an_import(cluster, origin):
    commit_unfinished(origin.work)
    with pytest.raises(AssertionError, match="no work in progress by install"):
        cluster.import_from(origin)


def test_only_the_check_makes_a_result():
    with pytest.raises(TypeError, match="only policy"):
        policy.PolicyResult(object(), None, {})
