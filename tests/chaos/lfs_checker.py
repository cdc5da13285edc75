"""Decides whether each repository had the LFS objects that it must have, and no others.

`LFS_REF` only moves forward, so a repository needs the object of every commit that it has had on that ref,
and of their ancestors. Each object is uploaded once, to one repository.
"""

import math
from collections import defaultdict

from tests.chaos.history import ABSENT, LFS_REF, OK, REFUSED, RIGHT, UNKNOWN, WRONG, Violation

LOST = "an LFS object whose pointer was pushed cannot be read"
DAMAGED = "an LFS object came back with other bytes or another size"
LEAK = "a repository has an LFS object that it neither inherited nor was sent"


def violations(history, origins, public):
    """`origins` has the operation that made each repository. The `public` ones may have a pool."""
    uploads = {each.lfs: each for each in history if each.kind == "lfs_upload"}
    needed, doomed = needed_since(history), {}
    for each in history:
        if each.kind == "delete" and each.outcome in (OK, UNKNOWN):
            doomed[each.repository] = min(each.start, doomed.get(each.repository, math.inf))

    def may_have(repository, upload, before):
        if repository == upload.repository:
            return upload.start < before and upload.outcome != REFUSED
        origin = origins[repository]
        # Only the repository that began a network feeds its pool, and it is an ancestor of every member.
        if origin.outcome == OK and repository not in public:
            before = min(before, origin.end)
        return origin.kind == "fork" and may_have(origin.parent, upload, before)

    for each in history:
        if each.got == WRONG:
            yield Violation(DAMAGED, (uploads[each.lfs], each))
        elif each.got == RIGHT and not may_have(each.repository, uploads[each.lfs], each.end):
            yield Violation(LEAK, (origins[each.repository], uploads[each.lfs], each))
        elif each.got == ABSENT and each.end < doomed.get(each.repository, math.inf):
            sign = needed[each.repository].get(each.lfs)
            if sign and sign.end < each.start:
                yield Violation(LOST, (uploads[each.lfs], sign, each))


def needed_since(history):
    """By repository and object, the first operation to show that the repository has its pointer."""
    acknowledged = {each.lfs for each in history if each.kind == "lfs_upload" and each.outcome == OK}
    pushes = {each.new[LFS_REF]: each for each in history if LFS_REF in each.new}
    tips = defaultdict(list)
    needed, seen = defaultdict(dict), defaultdict(set)
    for each in sorted((each for each in history if each.outcome == OK), key=lambda each: each.end):
        commit = each.new.get(LFS_REF) or each.saw.get(LFS_REF)
        if each.kind == "fork":
            # It begins with at least what its parent had shown by then.
            earlier = (tip for end, tip in reversed(tips[each.parent]) if end < each.start)
            commit = next(earlier, None)
        if commit and commit not in seen[each.repository]:
            tips[each.repository].append((each.end, commit))
        while commit in pushes and commit not in seen[each.repository]:
            seen[each.repository].add(commit)
            if pushes[commit].lfs in acknowledged:
                needed[each.repository][pushes[commit].lfs] = each
            commit = pushes[commit].old[LFS_REF]
    return needed
