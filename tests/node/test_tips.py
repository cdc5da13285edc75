"""Finding out what a push's new values are."""

import sys

from millpond.node.git.command import Git
from millpond.node.git.quarantine import Quarantine, Tip
from tests.harness.git import GIT


async def test_git_looks_up_the_tips_if_pygit2_cannot_be_loaded(work, tmp_path, monkeypatch):
    commit = work.commit().encode()
    work.git("repack", "-adq")
    monkeypatch.setitem(sys.modules, "pygit2", None)
    quarantine = Quarantine(Git(GIT), tmp_path / "incoming", "sha1")
    assert await quarantine.find_tips(work.path / ".git", [commit, b"1" * 40]) == {commit: Tip("commit")}
