"""Counts the requests that had an effect which a run must not go without."""

from collections import Counter

from tests.chaos.history import ABSENT, OK, RIGHT
from tests.chaos.lfs_client import LARGE

REQUIRED = (
    "private fork pushed to",
    "private fork repacked",
    "private fork pruned",
    "commit fetched by id",
    "parent's later commit not found",
    "pool pruned",
    "stored secret purged",
    "purged secret refused",
    "small LFS object downloaded",
    "large LFS object downloaded",
    "LFS object downloaded through a private fork",
    "LFS object downloaded through a public fork",
    "another repository's LFS object not found",
)


def count(workload):
    done = [each for each in list(workload.history) if each.outcome == OK]
    forks = {each.repository: each for each in done if each.parent in workload.private}
    pushes = {commit: each for each in done for commit in each.new.values()}
    effects = Counter(
        "stored secret purged" if each.was_stored else "pruned secret purged"
        for each in workload.purges.purged
    )
    effects["purged secret refused"] = sum(
        "was purged from" in each.trouble for each in list(workload.history)
    )
    for each in done:
        actions = {(action["target"], action["action"]) for action in each.answer.get("actions", ())}
        effects["pool pruned"] += ("pool", "prune") in actions
        effects["commit fetched by id"] += each.kind == "fetch_by_id" and any(each.found.values())
        if fork := forks.get(each.repository):
            effects["private fork pushed to"] += each.kind == "push"
            effects["private fork repacked"] += each.kind == "optimize" and bool(actions)
            effects["private fork pruned"] += ("repository", "prune") in actions
            absent = (pushes[commit] for commit, is_there in each.found.items() if not is_there)
            effects["parent's later commit not found"] += any(
                push.repository == fork.parent and push.start > fork.end for push in absent
            )
    effects.update(_of_lfs(done, workload.private))
    return effects


def _of_lfs(done, private):
    uploaded_to = {each.lfs: each.repository for each in done if each.kind == "lfs_upload"}
    for each in (each for each in done if each.kind == "lfs_download" and each.lfs in uploaded_to):
        is_own = uploaded_to[each.lfs] == each.repository
        if each.got == RIGHT:
            yield f"{'large' if each.lfs[1] == LARGE else 'small'} LFS object downloaded"
            if not is_own:
                visibility = "private" if each.repository in private else "public"
                yield f"LFS object downloaded through a {visibility} fork"
        elif each.got == ABSENT:
            yield "LFS object found pruned" if is_own else "another repository's LFS object not found"
