"""The reads and writes that the last release lacks, while its nodes still run."""

from functools import partial

import pytest

from millpond.errors import MergeConflict, UpgradePending
from tests.forge.editing import ADA, diverge, editor_of, merge, published


def test_the_new_writes_wait_for_the_upgrade_and_a_merge_does_not(mixed_cluster, work):
    diverge(work, {"a": "1"}, {"a": "2"}, {"a": "3"})
    repo = published(mixed_cluster(1, new=["router"]), work)
    editor, refs = editor_of(repo), repo.refs()
    for call in [
        partial(editor.merge, "main", strategy="squash", author=ADA),
        partial(editor.merge, "main", strategy="rebase", author=ADA),
        partial(editor.trial_merge, "main"),
        partial(editor.trial_merge, "main", keep_ref="refs/pull/1/merge", author=ADA),
        partial(editor.cherry_pick, "main", author=ADA),
        partial(editor.revert, "main", author=ADA),
        partial(editor.fetch, "refs/pull/1/head"),
        partial(editor.tag, "v1", message="One", tagger=ADA),
    ]:
        with pytest.raises(UpgradePending, match="node-1"):
            call("topic")
    with pytest.raises(MergeConflict) as caught:
        merge(repo, "topic")
    assert caught.value.paths == [b"a"] and repo.refs() == refs


def test_the_new_reads_are_never_answered_by_an_older_node_and_need_only_one_upgraded(mixed_cluster, work):
    cluster, tip = mixed_cluster(2, new=["router"]), work.commit()
    browser = cluster.client.browser(published(cluster, work).id)
    reads = [
        lambda: next(browser.blame("file")).commit,
        lambda: browser.commits(["main"])[0].id,
        lambda: next(browser.tree(last_commit=True)).last_commit.id,
        lambda: next(browser.refs(commit=True)).commit.id,
        lambda: next(browser.history(path="file", follow=True)).id,
    ]
    assert next(browser.history()).id == next(browser.refs()).id == tip
    for read in reads:
        with pytest.raises(UpgradePending, match="node-1, node-2"):
            read()
    cluster.upgrade(cluster.nodes[1])
    assert [read() for read in reads] == [tip] * len(reads)
