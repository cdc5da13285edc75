"""Merges through the API, compared with those of stock git."""

import http.client
import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from urllib.parse import urlsplit

import pytest

from millpond.client.edit import MergeConflict, write
from tests.forge.editing import (
    MAIN,
    commit,
    diverge,
    editor_of,
    lines,
    link_submodule,
    merge,
    new_work,
    published,
    refusal,
    stock_commit,
    stock_merge,
)
from tests.harness import disks
from tests.harness.waiting import wait_for

ODD = b"caf\xe9/new\nline"
STORIES = {
    "edits and renames": (
        {"a": lines("a"), "b": lines("b"), ODD: lines("odd"), "image": b"\0one", "gone": "x"},
        {"a": lines("a", l1="ours"), "b": None, "c": lines("b", l2="ours"), ODD: lines("odd", l1="ours")},
        {
            "a": lines("a", l9="x"),
            "b": lines("b", l9="x"),
            ODD: lines("odd", l9="x"),
            "image": b"\0",
            "gone": None,
        },
    ),
    "conflicts": (
        {"a": "1\n", ODD: "1\n", "image": b"\0one", "gone": "1\n"},
        {"a": "2\n", ODD: "2\n", "image": b"\0two", "gone": None, "new": "2\n", "clash": "file\n"},
        {"a": "3\n", ODD: "3\n", "image": b"\0three", "gone": "3\n", "new": "3\n", "clash/x": "folder\n"},
    ),
    "two renames": ({"a": lines("a")}, {"a": None, "b": lines("a")}, {"a": None, "c": lines("a")}),
    "a renamed folder": ({"d/a": lines("a")}, {"d": None, "e/a": lines("a", l1="x")}, {"d/new": "1"}),
    "union": (
        {"d/.gitattributes": "log merge=union\n", "d/log": "1\n"},
        {"d/log": "1\n2\n"},
        {"d/log": "1\n3\n"},
    ),
    "binary by attribute": (
        {".gitattributes": "a binary\n", "d/a": lines("a")},
        {"d/a": lines("a", l1="x")},
        {"d/a": lines("a", l9="x")},
    ),
}


def outcome(repo, revision, **options):
    """In the form that `stock_merge` gives."""
    before = repo.info()["generation"]
    try:
        return merge(repo, revision, **options).new
    except MergeConflict as conflict:
        assert not conflict.truncated and (repo.info()["partial"] or repo.info()["generation"] == before)
        return sorted(conflict.paths)


def criss_cross(work):
    diverge(work, {"a": lines("a")}, {"a": lines("a", l1="ours")}, {"a": lines("a", l20="theirs")})
    stock_merge(work, "topic")
    stock_commit(work, {"a": lines("a", l1="again", l20="theirs")})
    work.git("checkout", "--quiet", "topic")
    stock_merge(work, "main~2")
    stock_commit(work, {"a": lines("a", l1="ours", l20="again")})
    work.git("checkout", "--quiet", "main")
    assert len(work.git("merge-base", "--all", "main", "topic").split()) == 2


@pytest.mark.parametrize(
    ("story", "object_format"),
    [*((story, "sha1") for story in STORIES), *((story, "sha256") for story in list(STORIES)[:2])],
)
def test_a_merge_is_the_one_that_git_makes(cluster, tmp_path, story, object_format):
    work = new_work(tmp_path, object_format)
    diverge(work, *STORIES[story])
    repo = published(cluster, work)
    assert outcome(repo, "topic") == stock_merge(work, "topic")
    assert repo.refs()[MAIN] == work.git("rev-parse", "main")
    repo.fsck()


def test_a_criss_cross_merge_is_too(cluster, work):
    criss_cross(work)
    assert merge(published(cluster, work), "topic").new == stock_merge(work, "topic")


@pytest.mark.parametrize("ours", ["1", "3"])
def test_submodules_merge_unless_both_sides_moved_them(cluster, work, ours):
    link_submodule(work, "sub", "1" * 40)
    stock_commit(work)
    for branch, digit in (("topic", "2"), ("main", ours)):
        work.git("checkout", "--quiet", "-B", branch, "main")
        link_submodule(work, "sub", digit * 40)
        stock_commit(work, {branch: branch})
    result = outcome(published(cluster, work), "topic")
    assert result == stock_merge(work, "topic") and (result == [b"sub"]) == (ours == "3")


def test_a_driver_that_the_repository_names_does_not_run(cluster, work, tmp_path):
    config = f'[merge "own"]\n\tdriver = touch {tmp_path}/ran\n'
    base = {".gitattributes": "* merge=own\n", "config": config, ".gitconfig": config, "a": "1\n"}
    diverge(work, base, {"a": "2\n"}, {"a": "3\n"})
    assert outcome(published(cluster, work), "topic") == [b"a"] and not (tmp_path / "ran").exists()


def test_attributes_cannot_make_a_conflict_huge(cluster, work):
    base = {".gitattributes": "* conflict-marker-size=2000000000\n", "a": "1\n"}
    diverge(work, base, {"a": "2\n"}, {"a": "3\n"})
    assert outcome(published(cluster, work), "topic") == [b"a"]


def test_a_merge_of_too_many_paths_is_refused(cluster, work):
    tip = diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    tree = work.git("rev-parse", "topic^{tree}")
    for _ in range(4):
        tree = work.git("mktree", stdin="".join(f"040000 tree {tree}\t{n:0900}\n" for n in range(10)))
    work.git("branch", "wide", work.git("commit-tree", "-p", "topic", "-m", "Wide", tree))
    repo = published(cluster, work)
    assert refusal(merge, repo, "wide").startswith("413") and repo.refs()[MAIN] == tip


def test_strategies_and_refusals(cluster, work):
    tip = diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    work.git("checkout", "--quiet", "-b", "ahead")
    near, far = work.commit(), work.commit()
    work.git("tag", "-a", "-m", "Far", "far")
    work.git("branch", "stranger", work.git("commit-tree", "-m", "Other", "main^{tree}"))
    repo = published(cluster, work)
    generation = repo.info()["generation"]
    for revision, options, status, cause in [
        ("topic", {"strategy": "fast-forward-only"}, 409, "diverged"),
        ("stranger", {}, 409, "unrelated histories"),
        ("topic", {"expected_tip": near}, 409, f"is at {tip}"),
        ("nothing", {}, 404, "'nothing'"),
        ("--help\n\0", {"message": None}, 404, "--help"),
        ("topic", {"author": None}, 400, "'author' is required"),
        ("main", {"source_repository": cluster.create().path}, 409, "not in the network"),
    ]:
        said = refusal(merge, repo, revision, **options)
        assert said.startswith(str(status)) and cause in said
    assert "no branch 'none'" in refusal(editor_of(repo).merge, "none", "main", strategy="fast-forward-only")
    for revision in ("main", "main~"):
        made = merge(repo, revision, strategy="merge-commit")
        assert (made.result, made.old, made.new) == ("already-merged", tip, tip)
    assert repo.info()["generation"] == generation

    made = merge(repo, "ahead~", expected_tip=tip)
    assert (made.result, made.old, made.new) == ("fast-forward", tip, near)
    made = merge(repo, "far", strategy="merge-commit")
    work.git("checkout", "--quiet", near)
    assert (made.result, made.merged, made.new) == ("merge-commit", far, stock_merge(work, far, "--no-ff"))
    repo.fsck()


def test_many_conflicts_are_cut_and_say_so(cluster):
    repo, names = cluster.create(), [b"\xff%04d" % n for n in range(1001)]
    base = commit(repo, None, write("a", "1"))
    commit(repo, base, *(write(name, "theirs") for name in names), branch="topic", new_branch=True)
    commit(repo, base, *(write(name, "ours") for name in names))
    body = {"branch": "main", "revision": "topic", "author": {"name": "A", "email": "a@example.com"}}
    status, answer = cluster.request("POST", f"{repo.route}/merges", body)
    assert (status, answer["error"]["code"], answer["truncated"]) == (409, "merge_conflict", True)
    assert len(answer["conflicts"]) == 1000 and "996 more" in answer["error"]["message"]
    first, path = answer["conflicts"][0], {"path": "\ufffd0000", "path_base64": "/zAwMDA="}
    sides = {side: first[side] for side in ("ours", "theirs")}
    assert first == path | sides | {"base": None}
    assert all(side.items() >= path.items() for side in sides.values())


@pytest.mark.parametrize("strategy", ["fast-forward", "merge-commit"])
def test_only_what_the_revision_reaches_comes_from_a_fork(cluster, work, strategy):
    base = stock_commit(work, {"a": "1\n"})
    work.git("branch", "upstream-only")
    upstream = published(cluster, work, visibility="public")
    fork = upstream.fork()
    editor_of(fork).update_refs([("refs/heads/upstream-only", base, None)])
    wanted, secret = work.commit("wanted"), work.commit("secret")
    clashing = stock_commit(work, {"wanted": "clash"})
    work.git("push", fork.url, "main", f"{wanted}:refs/heads/topic")
    assert f"{fork.path} has no revision" in refusal(
        merge, upstream, "upstream-only", source_repository=fork.id
    )

    made = merge(upstream, "topic", source_repository=fork.path, strategy=strategy)
    assert (made.result, made.merged) == (strategy, wanted)
    tip = commit(upstream, made.new, write("wanted", "ours"))
    assert refusal(merge, upstream, tip, source_repository=fork.id).startswith("404")
    assert outcome(upstream, "main", source_repository=fork.id) == [b"wanted"]
    hidden = [secret, clashing, work.git("rev-parse", "main:secret")]
    assert upstream.can_fetch(wanted) and not any(map(upstream.can_fetch, hidden))
    fork.delete()
    upstream.fsck()


def test_a_merge_is_made_again_after_a_push_that_comes_between(cluster, work):
    diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    repo, between = published(cluster, work), work.commit()
    with ThreadPoolExecutor(2) as threads, cluster.failpoint("push-planned") as planned:
        push = threads.submit(work.git, "push", repo.url, "main")
        leader = cluster.node(planned.wait_reached())
        merging = threads.submit(merge, repo, "topic", idempotency_key="k")
        wait_for(lambda: list(leader.data_dir.glob("scratch/merge-*")), "the merge to begin on the old tip")
    push.result()
    assert (merging.result().old, merging.result().new) == (between, stock_merge(work, "topic"))
    assert merge(repo, "topic", idempotency_key="k") == merging.result()


@pytest.mark.parametrize("strategy", ["fast-forward", "merge-commit"])
def test_a_merge_is_made_again_after_a_prune_takes_what_it_leaned_on(cluster, strategy):
    upstream = cluster.create(visibility="public")
    base = commit(upstream, None, write("a", "1"))
    target, source = upstream.fork(), upstream.fork()
    theirs = commit(source, base, write("b", "2"))
    merge(target, "main", source_repository=source.id)
    editor_of(target).update_refs([(MAIN, theirs, base)])
    with ThreadPoolExecutor(1) as thread, cluster.failpoint("push-checked") as failpoint:
        merging = thread.submit(merge, target, "main", source_repository=source.id, strategy=strategy)
        failpoint.wait_reached()
        target.optimize(prune=True)
        assert not target.can_fetch(theirs)
    assert merging.result().new == target.refs()[MAIN]
    target.fsck()


def test_merges_into_one_branch_all_succeed(cluster, tmp_path):
    repo = cluster.create()
    base = commit(repo, None, write("a", "1"))
    tips = [commit(repo, base, write(f"{n}", "x"), branch=f"b{n}", new_branch=True) for n in range(6)]
    with ThreadPoolExecutor(6) as threads:
        assert [each.merged for each in threads.map(lambda tip: merge(repo, tip), tips)] == tips
    assert repo.clone(tmp_path / "clone").git("ls-files").split() == [*"012345a"]


def test_a_caller_who_hangs_up_leaves_nothing(cluster, work):
    tip = diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    repo, address = published(cluster, work), urlsplit(cluster.url)
    body = {"branch": "main", "revision": "topic", "author": {"name": "A", "email": "a@example.com"}}

    def folders(leader):
        return [
            path for path in disks.files_in_transit(leader) if path.name.startswith(("merge-", "quarantine-"))
        ]

    with cluster.failpoint("push-checked") as failpoint:
        with closing(http.client.HTTPConnection(address.hostname, address.port)) as connection:
            headers = {"Authorization": f"Bearer {cluster.token}"}
            connection.request("POST", f"/api/v1{repo.route}/merges", json.dumps(body), headers)
            leader = cluster.node(failpoint.wait_reached())
            assert folders(leader)
        wait_for(lambda: not folders(leader), "the merge's folders to go")
    assert repo.refs()[MAIN] == tip


@pytest.mark.parametrize("story", [*STORIES, "criss-cross"])
def test_a_partial_repository_merges_alike(cluster, origin, story):
    if story in STORIES:
        diverge(origin.work, *STORIES[story])
    else:
        criss_cross(origin.work)
    repo = cluster.import_from(origin, filter="blob:none")
    origin.requests.clear()
    assert outcome(repo, "topic") == stock_merge(origin.work, "topic")
    assert len(origin.pack_requests) <= 2
    repo.fsck()


def test_a_partial_repository_loads_only_what_is_contested_and_at_once(cluster, origin):
    work, names = origin.work, [f"both/{n}" for n in range(10)]
    base, ours, theirs = (
        {name: lines(name, **change) for name in names} for change in ({}, {"l1": "ours"}, {"l9": "theirs"})
    )
    diverge(
        work,
        base | {"idle": "1", "gone": "2", "one": "3"},
        ours | {"one": "4"},
        theirs | {"gone": None, "new": "5"},
    )
    needed = work.git("rev-parse", *(f"{at}:{name}" for at in ("main", "main~", "topic") for name in names))
    repo = cluster.import_from(origin, filter="blob:none")
    origin.requests.clear()
    assert merge(repo, "topic").new == stock_merge(work, "topic")
    assert [sorted(each) for each in origin.pack_requests] == [sorted(needed.split())]


def test_blobs_that_only_the_source_was_promised_come_along(cluster, origin, tmp_path):
    work = origin.work
    base = stock_commit(work, {"a": lines("a"), "idle": "1"})
    target = cluster.import_from(origin, filter="blob:none", visibility="public")
    source = target.fork()
    stock_commit(work, {"passing": "only in history"})
    theirs = stock_commit(work, {"a": lines("a", l9="theirs"), "new": "2", "passing": None})
    source.sync()
    commit(target, base, write("a", lines("a", l1="ours")))
    made = merge(target, "main", source_repository=source.id)
    source.delete()
    target.fsck()
    assert target.clone(tmp_path / "clone").git("show", "main^2~:passing") == "only in history"
    work.git("reset", "--quiet", "--hard", base)
    stock_commit(work, {"a": lines("a", l1="ours")})
    assert made.new == stock_merge(work, theirs)
