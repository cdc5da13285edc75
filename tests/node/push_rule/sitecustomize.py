"""Gives a node one more push rule, as a maintainer would write it: no commit message may begin with WIP."""

from millpond.node.writes import policy


async def no_work_in_progress(changes):
    refusals = {}
    for name, old, new in changes.commands:
        if new in changes.objects.tips:
            subjects = await changes.objects.git(
                "log", "--format=%s", (old + b".." + new if old else new).decode()
            )
            if any(subject.startswith(b"WIP") for subject in subjects.splitlines()):
                refusals[name] = f"no work in progress by {changes.kind}"
    return refusals


policy.RULES = (*policy.RULES, no_work_in_progress)
