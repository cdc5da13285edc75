"""Each way of combining commits, through the API and with stock git, with outcomes that can be compared.

An outcome is the branch's new tip, the sides of the conflicts by path, or EMPTY.
"""

import re

from millpond.cluster.errors import Conflict
from millpond.cluster.rpc.edits import MergeConflict
from tests.forge.editing import AS_ADA_AND_BOB, BY_ADA_AND_BOB, editor_of
from tests.forge.histories import MODES, exact

ACTIONS = ("cherry-pick", "revert", "squash", "rebase", "merge-commit")
EMPTY = "empty"


def through_api(repo, action, branch, revision, **options):
    editor, options = editor_of(repo), BY_ADA_AND_BOB | options
    try:
        if action == "cherry-pick":
            return editor.cherry_pick(branch, revision, **options).new
        if action == "revert":
            return editor.revert(branch, revision, **options).new
        message = {"message": "Merge"} if action == "merge-commit" else {}
        return editor.merge(branch, revision, strategy=action, **message | options).new
    except MergeConflict as conflict:
        return sides_of(conflict.conflicts)
    except Conflict as refusal:
        if "would be empty" not in str(refusal):
            raise
        return EMPTY


def sides_of(conflicts):
    return {
        exact(each, "path"): [side and (side.mode, side.id) for side in (each.base, each.ours, each.theirs)]
        for each in conflicts
    }


def with_stock_git(work, action, tip, revision, mainline=None):
    """Leaves HEAD detached."""
    parent = ("--mainline", mainline) if mainline else ()
    start, command = {
        "cherry-pick": (tip, ("cherry-pick", *parent, revision)),
        "revert": (tip, ("revert", "--no-edit", *parent, revision)),
        "squash": (tip, ("merge", "--squash", revision)),
        "rebase": (revision, ("rebase", tip)),
        "merge-commit": (tip, ("merge", "--no-ff", "--message=Merge", revision)),
    }[action]
    work.git("checkout", "--quiet", "--force", "--detach", start)
    done = work.try_git(*command, env=AS_ADA_AND_BOB)
    if done.returncode == 0:
        if action == "squash":
            work.try_git("commit", "--quiet", "--no-edit", env=AS_ADA_AND_BOB)
        return work.git("rev-parse", "HEAD")
    conflicts = {}
    for line in work.try_git("ls-files", "--unmerged", "-z").stdout.split(b"\0")[:-1]:
        facts, _, path = line.partition(b"\t")
        mode, oid, stage = facts.split()
        path = re.sub(rb"~(HEAD|(parent of )?[0-9a-f]{7,}( \(.*)?)\Z", b"", path, flags=re.DOTALL)
        conflicts.setdefault(path, [None] * 3)[int(stage) - 1] = MODES[mode], oid.decode()
    if action == "rebase":
        work.git("rebase", "--quit")
    work.git("reset", "--quiet", "--hard")
    if conflicts or b"CONFLICT" in done.stdout:
        return conflicts
    assert b"nothing to commit" in done.stdout, done
    return EMPTY
