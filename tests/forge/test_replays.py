"""Squashes, rebases, cherry-picks and reverts, compared with those of stock git."""

import os
from random import Random

import pytest

from millpond.client.edit import MergeConflict, delete, move, write
from tests.forge import histories
from tests.forge.editing import (
    ADA,
    MAIN,
    commit,
    diverge,
    editor_of,
    lines,
    merge,
    published,
    refusal,
    stock_commit,
    stock_merge,
)
from tests.forge.replaying import ACTIONS, EMPTY, sides_of, through_api, with_stock_git
from tests.forge.test_merges import STORIES


def agreed(repo, work, action, revision, branch="main", **options):
    tip, revision = repo.refs()[f"refs/heads/{branch}"], work.git("rev-parse", revision)
    outcome = through_api(repo, action, branch, revision, **options)
    assert outcome == with_stock_git(work, action, tip, revision, **options)
    return outcome


def written_commit(work, files, header, message):
    """A commit on HEAD with exactly these bytes, which `git commit` would correct."""
    parent, tree = work.git("rev-parse", "HEAD"), work.git("rev-parse", stock_commit(work, files) + "^{tree}")
    people = b"author Ren\xe9 <r@example.com> 1 +0100\ncommitter C <c@example.com> 2 +0000\n"
    text = f"tree {tree}\nparent {parent}\n".encode() + people + header + b"\n" + message
    work.git("reset", "--quiet", work.git("hash-object", "-t", "commit", "-w", "--stdin", stdin=text))


def extend_topic(work, commits):
    """As the branch `long`."""
    start = "commit refs/heads/long\ncommitter A <a@b> 1 +0000\ndata 0\n"
    changes = [f"M 644 inline counter\ndata 5\n{n:04}\n" for n in range(commits)]
    work.git("fast-import", "--quiet", stdin=f"{start}from refs/heads/topic\n{start.join(changes)}")


@pytest.mark.parametrize(("object_format", "seed"), [("sha1", 1), ("sha256", 2)])
def test_generated_histories_combine_as_in_git(cluster, tmp_path, object_format, seed, rounds=4):
    work, random = histories.generate(tmp_path / "work", object_format, seed, commits=30), Random(seed)
    listed = work.git("rev-list", "--all", "--parents", "--date-order").splitlines()
    commits, cases = [each.split() for each in listed], []
    for action in ACTIONS * rounds:
        at = random.randrange(len(commits) - 4)
        ours, (theirs, *parents) = random.sample(commits[at : at + 4], 2)
        is_pick = action in ("cherry-pick", "revert") and len(parents) > 1
        cases.append((action, ours[0], theirs, {"mainline": random.randint(1, 2)} if is_pick else {}))
    work.git(
        "update-ref",
        "--stdin",
        stdin="".join(f"create refs/heads/{n} {each[1]}\n" for n, each in enumerate(cases)),
    )
    repo = published(cluster, work)
    for number, (action, ours, theirs, options) in enumerate(cases):
        expected = with_stock_git(work, action, ours, theirs, **options)
        if action not in ("cherry-pick", "revert"):
            trial = editor_of(repo).trial_merge(str(number), theirs, strategy=action)
            if trial.mergeable:
                assert trial.tree == work.git("rev-parse", f"{expected}^{{tree}}")
            else:
                assert sides_of(trial.conflicts) == expected
        assert through_api(repo, action, str(number), theirs, **options) == expected, (number, action)
    repo.fsck()


def test_renames_attributes_and_conflicts_are_as_in_git(cluster, work):
    root, names = stock_commit(work), ["edits and renames", "conflicts", "union"]
    for number, name in enumerate(names):
        work.git("checkout", "--quiet", "-B", "main", root)
        diverge(work, *STORIES[name])
        work.git("branch", "--move", "topic", f"topic-{number}")
        for action in ("cherry-pick", "squash"):
            work.git("branch", f"{action}-{number}")
    repo = published(cluster, work)
    for number, name in enumerate(names):
        for action in ("cherry-pick", "squash"):
            outcome = agreed(repo, work, action, f"topic-{number}", f"{action}-{number}")
            assert isinstance(outcome, dict) == (name == "conflicts")


def awkward_topic(work):
    """It has a merge, an empty commit, one that main has too, one that becomes empty, and odd messages."""
    base = stock_commit(work, {"a": lines("a"), "b": lines("b")})
    stock_commit(work, {"a": lines("a", l1="both")}, "Main has this patch")
    stock_commit(work, {"a": lines("a", l1="later"), "b": None, "c": lines("b"), "same": "1"})
    work.git("checkout", "--quiet", "-b", "side", base)
    stock_commit(work, {"side": "1"}, "Side\n\n\twith a tab")
    work.git("checkout", "--quiet", "-b", "topic", base)
    stock_commit(work, {"a": lines("a", l1="both")}, "The same patch")
    stock_commit(work, {"same": "1"}, "Becomes empty")
    stock_commit(work, {}, "Begins empty")
    stock_merge(work, "side")
    written_commit(work, {"b": lines("b", l9="x")}, b"encoding ISO-8859-2\n", b"\xb3\xf3d\xbc\n")
    written_commit(work, {"d": "1"}, b"encoding nonsense\n", b"\n \n# \xff \xef\xbf\xbe  \n\n\n\nend")
    written_commit(work, {"e": "1"}, b"gpgsig a\n b\n", b"")


def test_a_rebase_drops_keeps_and_encodes_what_git_does(cluster, work):
    awkward_topic(work)
    work.git("branch", "behind", "main~2")
    repo, topic = published(cluster, work), work.git("rev-parse", "topic")
    new = agreed(repo, work, "rebase", "topic")
    assert work.git("rev-list", "--count", f"main..{new}") == "5" and repo.refs()["refs/heads/topic"] == topic
    assert agreed(repo, work, "rebase", "topic", "behind") != topic
    made = editor_of(repo).merge("side", "side~", strategy="rebase", author=ADA)
    assert (made.result, made.new) == ("already-merged", made.old)
    repo.fsck()


def test_default_messages_are_those_of_git(cluster, work):
    awkward_topic(work)
    work.git("branch", "behind", "main~2")
    work.git("branch", "reverting", "topic")
    repo = published(cluster, work)
    agreed(repo, work, "squash", "topic", "behind")
    assert editor_of(repo).merge("behind", "topic", strategy="squash", author=ADA).result == "already-merged"
    for revision in ("topic", "topic~", "topic~2"):
        agreed(repo, work, "cherry-pick", revision)
        agreed(repo, work, "revert", revision, "reverting")
    assert agreed(repo, work, "cherry-pick", "topic") == EMPTY
    reverted = agreed(repo, work, "revert", "topic~3", "reverting", mainline=1)
    again = through_api(repo, "revert", "reverting", reverted)
    assert cluster.client.browser(repo.id).commit(again).message.startswith('Reapply "Merge"\n')


def test_an_encoding_that_garbles_a_commit_is_ignored(cluster, work):
    diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    work.git("checkout", "--quiet", "topic")
    written_commit(work, {"d": "4"}, b"encoding IBM037\n", b"Plain\n")
    repo = published(cluster, work)
    for action in ("rebase", "revert", "cherry-pick"):
        made = cluster.client.browser(repo.id).commit(through_api(repo, action, "main", "topic"))
        assert "Plain" in made.message
    assert made.tree == work.git("merge-tree", "--write-tree", "main", "topic")


def test_a_conflict_that_git_hides_in_a_collision_is_reported(cluster, work):
    """Stock git says CONFLICT, and then commits the markers."""
    ours, theirs = {"a": lines("a", l1="ours"), "b": ""}, {"a": None, "b": lines("a", l1="theirs")}
    diverge(work, {"a": lines("a")}, ours, theirs)
    repo = published(cluster, work)
    sides = [("file", oid) for oid in work.git("rev-parse", "main~:a", "main:a", "topic:b").split()]
    for action in ("cherry-pick", "merge-commit"):
        assert through_api(repo, action, "main", "topic") == {b"b": sides}
    (conflict,) = editor_of(repo).trial_merge("topic", "main").conflicts
    assert (conflict.base.path, conflict.ours.path, conflict.theirs.path) == ("a", "b", "a")


def test_the_paths_of_the_sides_count_towards_a_reports_size(cluster):
    repo, deep, names = cluster.create(), "/".join(["x" * 200] * 19), list(map(str, range(100)))
    base = commit(repo, None, *(write(f"{deep}/{name}", name) for name in names))
    commit(repo, base, *(move(f"{deep}/{name}", name) for name in names))
    commit(repo, base, delete(deep), branch="topic", new_branch=True)
    trial = editor_of(repo).trial_merge("main", "topic")
    assert trial.truncated and 0 < sum(len(each.base.path) for each in trial.conflicts) <= 256 * 1024


def test_a_root_commit_can_be_reverted_and_picked(cluster, work):
    root = stock_commit(work, {"a": "1"})
    repo = published(cluster, work)
    agreed(repo, work, "revert", root)
    repo.fsck()
    agreed(repo, work, "cherry-pick", root)


def test_a_rebase_says_where_it_stopped(cluster, work):
    tip = diverge(work, {"a": lines("a")}, {"a": lines("a", l1="ours")}, {"a": lines("a", l9="x")})
    work.git("checkout", "--quiet", "topic")
    clashing = stock_commit(work, {"a": lines("a", l1="theirs", l9="x")})
    repo = published(cluster, work)
    with pytest.raises(MergeConflict, match=f"the rebase of {clashing} has conflicts in 'a'") as caught:
        merge(repo, "topic", strategy="rebase")
    (conflict,) = caught.value.conflicts
    assert (caught.value.commit, caught.value.paths, repo.refs()[MAIN]) == (clashing, [b"a"], tip)
    assert (conflict.ours.found_in, conflict.theirs.found_in) == (None, "repository")


def test_refusals_name_their_cause_and_a_key_makes_a_repeat_safe(cluster, work):
    tip = diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    work.git("checkout", "--quiet", "-b", "merged")
    stock_merge(work, "topic")
    extend_topic(work, 1000)
    repo = published(cluster, work)
    for action, revision, options, status, cause in [
        ("cherry-pick", "merged", {}, 400, "'mainline' must say which of its 2 parents"),
        ("revert", "merged", {"mainline": 3}, 400, "has no parent 3"),
        ("revert", "merged", {"mainline": 0}, 400, "mainline"),
        ("revert", "nothing", {}, 404, "'nothing'"),
        ("cherry-pick", "topic", {"message": " "}, 400, "cannot be empty"),
        ("squash", "topic", {"author": None}, 400, "'author' is required"),
        ("rebase", "long", {}, 413, "at most 1,000 commits"),
        *((action, "topic", {"expected_tip": "1" * 40}, 409, f"is at {tip}") for action in ACTIONS),
    ]:
        said = refusal(through_api, repo, action, "main", revision, **options)
        assert said.startswith(str(status)) and cause in said
    options = {"idempotency_key": "k", "expected_tip": tip, "message": b"Mine \xff"}
    new = through_api(repo, "cherry-pick", "main", "topic", **options)
    assert through_api(repo, "cherry-pick", "main", "topic", **options) == new == repo.refs()[MAIN]
    assert cluster.client.browser(repo.id).commit(new).message_base64 == b"Mine \xff\n"
    repo.update(push_rules={"commit_message": "^JIRA"})
    assert refusal(through_api, repo, "revert", "main", new).startswith("403")


@pytest.mark.parametrize("action", ["squash", "cherry-pick"])
def test_a_private_forks_history_stays_in_the_fork(cluster, work, action):
    stock_commit(work, {"a": "1"})
    upstream = published(cluster, work, visibility="public")
    fork = upstream.fork(visibility="private")
    hidden = [stock_commit(work, {"secret": "key"}), work.git("rev-parse", "HEAD:secret")]
    hidden += [stock_commit(work, {"secret": None}), stock_commit(work, {"wanted": "1"})]
    work.git("push", fork.url, "main")
    new = through_api(upstream, action, "main", "main", source_repository=fork.id, message="Public")
    assert upstream.can_fetch(new) and not any(map(upstream.can_fetch, hidden))
    fork.delete()
    upstream.fsck()


@pytest.mark.parametrize("action", ["rebase", "cherry-pick"])
def test_a_partial_repository_replays_alike(cluster, origin, action):
    awkward_topic(origin.work)
    repo = cluster.import_from(origin, filter="blob:none")
    assert isinstance(agreed(repo, origin.work, action, "topic~2"), str)
    repo.fsck()


def test_a_merge_is_bounded_in_time_and_in_what_it_copies(new_cluster, work):
    cluster = new_cluster(
        1, node_settings={"merge_timeout": "1s"}, router_settings={"max_push_size": "512KiB"}
    )
    upstream = cluster.create(visibility="public")
    tip = commit(upstream, None, write("a", "1"))
    fork = upstream.fork()
    large = commit(fork, tip, write("large", os.urandom(600_000)))
    source = {"source_repository": fork.id}
    for said in (
        refusal(merge, upstream, "main", **source),
        refusal(editor_of(upstream).fetch, "refs/pull/1/head", "main", **source),
    ):
        assert said.startswith("413") and "512 KiB (max_push_size)" in said
    assert upstream.refs() == {MAIN: tip} and not upstream.can_fetch(large)

    tip = diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    extend_topic(work, 999)
    repo = published(cluster, work)
    for call in (editor_of(repo).merge, editor_of(repo).trial_merge):
        said = refusal(call, "main", "long", strategy="rebase", author=ADA)
        assert said.startswith("413") and "1 s (merge_timeout)" in said
    assert repo.refs()[MAIN] == tip and not list(cluster.nodes[0].data_dir.glob("scratch/merge-*"))
