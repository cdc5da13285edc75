"""Counts the requests that had an effect which a run must not go without."""

from collections import Counter

from tests.chaos.history import OK

REQUIRED = (
    "private fork pushed to",
    "private fork repacked",
    "private fork pruned",
    "commit fetched by id",
    "parent's later commit not found",
    "pool pruned",
    "stored secret purged",
    "purged secret refused",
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
    return effects
