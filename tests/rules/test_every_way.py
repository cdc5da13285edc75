"""Each rule, through each way of changing refs."""

import os

import pytest

from tests.rules import ways

PUSH_RULES = {
    "max_file_size": 1000,
    "forbidden_paths": ["*.pem"],
    "branch_name": "^(topic|agent)/",
    "commit_message": "^(fix|Write|Merge)",
    "forbidden_commit_message": "(?i)do not merge",
    "linear_history": True,
}


def test_push_rules(way):
    work, repo = way.work, way.repo
    repo.update(push_rules=PUSH_RULES)
    start = work.git("rev-parse", "HEAD")

    def with_message(text):
        work.git("commit", "--allow-empty", f"--message={text}")
        return work.git("rev-parse", "HEAD")

    def merge():
        side = work.git("commit-tree", "-p", "HEAD", "-m", "fix: aside", "HEAD^{tree}")
        work.git("merge", "--no-ff", side)
        return work.git("rev-parse", "HEAD")

    for offend, told in (
        (
            lambda: work.commit("a/big", os.urandom(1001)),
            "max_file_size: commit {} has 'a/big' with 1,001 bytes",
        ),
        (lambda: work.commit("a/key.pem"), "forbidden_paths: commit {} has 'a/key.pem'"),
        (lambda: with_message("stuff"), "commit_message: the message of commit {} does not match"),
        (
            lambda: with_message("fix: it\n\nDo Not Merge"),
            "forbidden_commit_message: the message of commit {}",
        ),
        (merge, "linear_history: commit {} is a merge"),
    ):
        commit = offend()
        # The tip itself is blameless.
        work.git("rm", "-r", "--quiet", "--ignore-unmatch", "a")
        with_message("fix: tidy up")
        assert f"refused by {told.format(commit)}" in way.refusal()
        assert isinstance(way, ways.RefUpdate) or not repo.can_fetch(commit)
        work.git("reset", "--quiet", "--hard", start)
    work.commit("a/fits", os.urandom(1000))
    assert way.refusal() is None
    assert "refused by branch_name: the name must match '^(topic|agent)/'" in way.refusal("refs/heads/stray")
    if isinstance(way, ways.CatchUp):
        assert "come in one pack with those of a ref that a rule refuses" in way.refusal(
            "refs/heads/topic/new"
        )
        work.git("push", way.folder / "tree/app.git", ":refs/heads/stray")
    assert way.refusal("refs/heads/topic/new") is None


def test_hidden_and_reserved_refs(way):
    way.repo.update(hidden_refs=["refs/heads/hidden/*"], reserved_refs=["refs/heads/reserved/*"])
    way.work.git("checkout", "--quiet", "--detach")
    way.work.commit()
    assert "refused by hidden_refs" in way.refusal("refs/heads/hidden/a")
    assert "refused by reserved_refs" in way.refusal("refs/heads/reserved/a")
    assert way.refusal("refs/heads/other") is None


def test_a_pre_receive_check(way, receiver):
    def judge(question):
        is_bad = any("secret" in each["message"] for each in question["commits"])
        return {
            "refs": {each["ref"]: {"allow": not is_bad, "reason": "it leaks"} for each in question["updates"]}
        }

    receiver.answer = judge
    way.cluster.client.set_pre_receive(way.repo.id, receiver.url)
    commit = way.work.commit("secret")
    assert "refused by the pre-receive check: it leaks" in way.refusal()
    assert isinstance(way, ways.RefUpdate) or not way.repo.can_fetch(commit)
    way.work.git("reset", "--quiet", "--hard", "HEAD~")
    way.work.commit()
    assert way.refusal() is None


@pytest.mark.parametrize("kind", ways.WITH_A_TOKEN, ids=lambda kind: kind.__name__)
def test_a_tokens_refs(new_way, kind):
    way = new_way(kind, refs=["refs/heads/agent/*"])
    way.work.commit()
    for ref in (ways.MAIN, "refs/heads/agent"):
        assert "refused by the token's refs: it may write only refs/heads/agent/*" in way.refusal(ref)
    assert way.refusal("refs/heads/agent/1") is None
