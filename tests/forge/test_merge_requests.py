"""What a merge request needs besides the merge: its head in a ref, and trial merges. Also annotated tags."""

import pytest

from millpond.client import Client
from millpond.client.edit import write
from tests.forge.editing import (
    AS_ADA_AND_BOB,
    BOB,
    BY_ADA_AND_BOB,
    MAIN,
    commit,
    diverge,
    editor_of,
    lines,
    new_work,
    published,
    refusal,
    stock_commit,
    stock_merge,
)
from tests.harness.lfs import Lfs, push_objects

HEAD, RESULT = "refs/merge-requests/7/head", "refs/merge-requests/7/merge"


def editor_with(repo, access, *others, **options):
    token = repo.cluster.client.create_token([repo.path, *others], access, **options).token
    return Client(repo.cluster.url, token).editor(repo.id)


def test_a_reader_gets_the_three_sides_of_each_conflict_and_changes_nothing(cluster, work):
    base = {"old": lines("a"), "gone": "1\n"}
    diverge(
        work,
        base,
        {"old": None, "new": lines("a", l1="ours"), "gone": None},
        {"old": lines("a", l1="x"), "gone": "2\n"},
    )
    upstream = cluster.create(visibility="public")
    work.git("push", upstream.url, "main")
    fork = upstream.fork(visibility="private")
    work.git("push", fork.url, "topic")
    upstream.update(read_only=True)
    generation, source = upstream.info()["generation"], {"source_repository": fork.path}
    assert refusal(editor_with(upstream, "read").trial_merge, "main", "topic", **source).startswith("404")

    reader = editor_with(upstream, "read", fork.path)
    trial = reader.trial_merge("main", "topic", **source)
    assert [trial.old, trial.merged] == work.git("rev-parse", "main", "topic").split()
    gone, renamed = trial.conflicts
    assert not trial.mergeable and (gone.path, gone.ours, renamed.path) == ("gone", None, "new")
    for side, revision, path, holder in [
        (renamed.base, "main~", "old", upstream),
        (renamed.ours, "main", "new", upstream),
        (renamed.theirs, "topic", "old", fork),
    ]:
        assert (side.path, side.mode, side.found_in) == (
            path,
            "file",
            "source" if holder is fork else "repository",
        )
        content = cluster.client.browser(holder.id).read("", side.id)
        assert content == work.try_git("show", f"{revision}:{path}").stdout

    trial = reader.trial_merge("main", "topic", strategy="fast-forward-only", **source)
    assert not trial.mergeable and "diverged" in trial.reason and trial.conflicts == []
    assert reader.trial_merge("main", "main~").result == "already-merged"
    assert "needs write access" in refusal(reader.trial_merge, "main", "main", keep_ref=RESULT, author=BOB)
    assert upstream.info()["generation"] == generation and not upstream.can_fetch(trial.merged)


def test_a_result_is_kept_like_any_other_write(cluster, work):
    tip = diverge(work, {"a": "1"}, {"b": "2"}, {"c": "3"})
    repo, options = published(cluster, work), {"keep_ref": RESULT, "message": "Merge"} | BY_ADA_AND_BOB
    editor = editor_of(repo)
    trial = editor.trial_merge("main", "topic", idempotency_key="k", **options)
    assert trial.kept == stock_merge(work, "topic") == repo.refs()[RESULT] and repo.refs()[MAIN] == tip
    squashed = editor.trial_merge("main", "topic", strategy="squash", **options)
    assert editor.trial_merge("main", "topic", idempotency_key="k", **options) == trial
    commit(repo, tip, write("c", "clash"))
    failed = editor.trial_merge("main", "topic", **options)
    assert (failed.mergeable, failed.kept, repo.refs()[RESULT]) == (False, None, squashed.kept)

    repo.update(protected_refs=[RESULT])
    for caller, changed, status, cause in [
        (editor, {"author": None, "committer": None}, 400, "'author' is required"),
        (editor, {"keep_ref": "merge"}, 400, "cannot be a ref"),
        (editor, {"keep_ref": MAIN}, 400, "the branch itself"),
        (editor, {}, 403, "protected"),
        (editor_with(repo, "write", refs=["topic"]), {"keep_ref": HEAD}, 403, "topic"),
    ]:
        said = refusal(caller.trial_merge, "main", "main", **options | changed)
        assert said.startswith(str(status)) and cause in said
    assert "needs write access" in refusal(editor_with(repo, "read").trial_merge, "main", "main", **options)
    record = next(repo.cluster.client.list_audit_records())
    assert (record.action, record.status) == ("create_trial_merge", 403)
    repo.fsck()


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_a_fetch_brings_only_what_the_commit_reaches(cluster, tmp_path, object_format):
    work = new_work(tmp_path, object_format)
    base = stock_commit(work, {"a": "1"})
    upstream = published(cluster, work, visibility="public")
    fork, editor = upstream.fork(visibility="private"), editor_of(upstream)
    first, secret = work.commit("wanted"), work.commit("secret")
    work.git("push", fork.url, "main")
    amended = commit(fork, base, write("b", "2"), branch="amended", new_branch=True)
    source = {"source_repository": fork.path}

    made = editor.fetch(HEAD, "main~", old=None, idempotency_key="k", **source)
    assert (made.old, made.new) == (None, first)
    for caller, options, status, cause in [
        (editor, {"old": None}, 409, "expected not to exist"),
        (editor, {"old": base}, 409, f"is at {first}"),
        (editor, {"force": False}, 409, "not a fast-forward"),
        (editor, {"source_repository": cluster.create().id}, 409, "not in the network"),
        (editor_with(upstream, "write"), {}, 404, fork.path),
        (editor_with(upstream, "read", fork.path), {}, 403, "needs write access"),
    ]:
        said = refusal(caller.fetch, HEAD, "amended", **source | options)
        assert said.startswith(str(status)) and cause in said
    assert not upstream.can_fetch(amended)
    assert editor.fetch(HEAD, "amended", **source).old == first
    assert editor.fetch(HEAD, "main~", old=None, idempotency_key="k", **source) == made
    assert editor.fetch("refs/merge-requests/8/head", "main").new == base
    upstream.update(protected_refs=[HEAD])
    assert refusal(editor.fetch, HEAD, "main", **source).startswith("403")
    assert upstream.refs()[HEAD] == amended and not upstream.can_fetch(secret)
    fork.delete()
    upstream.fsck()


def test_hidden_refs_are_neither_read_nor_written(cluster):
    upstream = cluster.create(visibility="public")
    tip = commit(upstream, None, write("a", "1"))
    fork = upstream.fork()
    commit(fork, tip, write("b", "2"), branch="hidden", new_branch=True)
    fork.update(hidden_refs=["hidden"])
    upstream.update(hidden_refs=[HEAD])
    writer, source = editor_with(upstream, "write"), {"source_repository": fork.id}
    assert refusal(writer.fetch, RESULT, "hidden", **source).startswith("404")
    assert refusal(writer.trial_merge, "main", "hidden", **source).startswith("404")
    editor_of(upstream).fetch(HEAD, "hidden", **source)
    assert refusal(writer.fetch, HEAD, "main").startswith("403")
    assert refusal(writer.tag, "v1", HEAD, message="One", tagger=BOB).startswith("404")


def test_a_fetch_and_a_squash_bring_only_their_lfs_objects(cluster, work):
    stock_commit(work, {"a": "1"})
    upstream = published(cluster, work, visibility="public")
    fork, (early, late) = upstream.fork(visibility="private"), (b"early" * 99, b"late" * 99)
    for data in (early, late):
        push_objects(fork, work, {"file.bin": data}, "main")
    editor_of(upstream).merge("main", "main", strategy="squash", source_repository=fork.id, author=BOB)
    assert Lfs(upstream).can_read(late) and not Lfs(upstream).can_read(early)
    editor_of(upstream).fetch(HEAD, "main", source_repository=fork.id)
    assert Lfs(upstream).can_read(early)


def test_a_private_repository_takes_a_merge_request_from_its_private_fork(cluster, work):
    base, (asset, unmerged) = stock_commit(work, {"a": "1"}), (b"asset" * 99, b"unmerged" * 99)
    upstream = published(cluster, work)
    fork, editor = upstream.fork(), editor_of(upstream)
    push_objects(fork, work, {"file.bin": asset}, "main")
    head = work.git("rev-parse", "main")
    push_objects(fork, work, {"file.bin": unmerged}, "later")
    tip, source = commit(upstream, base, write("b", "2")), {"source_repository": fork.id}
    assert upstream.info()["network"] is None

    found = cluster.client.browser(upstream.id).compare("main", "main", head_repository=fork.id)
    assert (found.merge_base, found.ahead, found.behind) == (base, 1, 1)
    assert editor.trial_merge("main", "main", **source).mergeable and not upstream.can_fetch(head)
    assert refusal(editor_with(upstream, "write").fetch, HEAD, "main", **source).startswith("404")
    assert editor.fetch(HEAD, "main", **source).new == head
    assert Lfs(upstream).can_read(asset) and not Lfs(upstream).can_read(unmerged)
    assert not upstream.can_fetch(work.git("rev-parse", "main")) and not fork.can_fetch(tip)
    editor_of(fork).merge("main", "main", source_repository=upstream.id, author=BOB)
    assert fork.can_fetch(tip)

    fork.move(*upstream.nodes()[:2])
    assert "move it back" in refusal(editor.fetch, HEAD, "main", **source)
    fork.move(*upstream.nodes())
    assert editor.merge("main", "main", author=BOB, **source).result == "fast-forward"
    fork.delete()
    upstream.fsck()
    assert Lfs(upstream).can_read(asset)


def test_a_partial_repository_fetches_tries_and_tags(cluster, origin):
    work = origin.work
    base = stock_commit(work, {"a": "1\n", "idle": "1"})
    upstream = cluster.import_from(origin, filter="blob:none", visibility="public")
    fork, editor = upstream.fork(), editor_of(upstream)
    stock_commit(work, {"a": "2\n"})
    fork.sync()
    commit(upstream, base, write("a", "3\n"))
    (conflict,) = editor.trial_merge("main", "main", source_repository=fork.id).conflicts
    assert (conflict.base.found_in, conflict.theirs.found_in) == ("repository", "source")
    editor.fetch(HEAD, "main", source_repository=fork.id)
    idle = work.git("rev-parse", "main:idle")
    assert editor.tag("blob", idle, message="A blob", tagger=BOB).target == idle
    fork.delete()
    upstream.fsck()


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
def test_a_tag_is_the_one_that_git_makes(cluster, tmp_path, object_format):
    work = new_work(tmp_path, object_format)
    stock_commit(work, {"a": "1"})
    repo, message = published(cluster, work), b"Caf\xe9\n\nNotes"
    editor, options = editor_of(repo), {"message": message, "tagger": BOB}
    for name, revision in [(b"v\xe9", b"main"), (b"nested", b"v\xe9"), (b"a/tree", b"main^{tree}")]:
        made = editor.tag(name, revision, idempotency_key="k", **options)
        work.git("tag", "--annotate", "--message", message, name, revision, env=AS_ADA_AND_BOB)
        assert [made.tag, made.target] == work.git("rev-parse", name, revision).split()
    assert editor.tag(name, revision, idempotency_key="k", **options) == made
    for name, revision, changed, status, cause in [
        ("refs/tags/nested", "main", {}, 409, "expected not to exist"),
        ("a", "main", {}, 409, "folder of refs"),
        ("refs/heads/v", "main", {}, 400, "not under refs/tags/"),
        ("a b", "main", {}, 400, "cannot be a tag"),
        ("v", "main", {"message": ""}, 400, "cannot be empty"),
        ("v", "1" * len(made.tag), {}, 404, "no revision"),
    ]:
        said = refusal(editor.tag, name, revision, **options | changed)
        assert said.startswith(str(status)) and cause in said
    repo.fsck()


def test_a_tag_or_a_ref_of_the_empty_tree_stores_it(cluster, work):
    empty = work.git("hash-object", "-t", "tree", "--stdin", stdin="")
    tagged, named = cluster.create(), cluster.create()
    editor_of(tagged).tag("empty", empty, message="Nothing", tagger=BOB)
    editor_of(named).update_refs([("refs/tags/empty", None, empty)])
    tagged.fsck()
    named.fsck()
