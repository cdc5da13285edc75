"""An upgraded router merges through nodes of the last release."""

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
