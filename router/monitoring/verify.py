"""The job that has every storage check and repair its copy of a repository, and then compares them."""

import asyncio
from collections.abc import Iterator, Sequence

from millpond.cluster.api.models import ReplicaCheck, Verified
from millpond.cluster.errors import MillpondError
from millpond.cluster.rpc import calls
from millpond.cluster.rpc.messages import ReplicaQuery
from millpond.router.catalog.repositories import CatalogRow
from millpond.router.fleet.diagnosis import RESCUE, MemberReport, absence
from millpond.router.fleet.fleet import Fleet
from millpond.router.fleet.health import listed
from millpond.router.jobs.context import JobContext
from millpond.router.monitoring.assessment import members_of
from millpond.router.monitoring.describe import Describer
from millpond.router.monitoring.replica_states import differences


async def verify(fleet: Fleet, describer: Describer, job: JobContext, row: CatalogRow) -> Verified:
    size = sum(summary.size for summary in (await describer.summaries(row)).values())
    # A node that has just come back must not count as absent.
    await fleet.poll_all()
    members = members_of(fleet, row.set_id)
    if not members:
        raise MillpondError(f"{row.path} has moved meanwhile; verify it again")
    job.step, job.items_total = f"checking {row.path}", len(members)

    async def check(member: MemberReport) -> ReplicaCheck:
        storage, request = member.storage, ReplicaQuery(row.set_id, row.id)
        if absent := absence(row.set_id, member, has_majority=True):
            return ReplicaCheck(storage.name, "offline", [absent.text])
        job.count_bytes(storage.id, 0, size)
        try:
            found = await fleet.call(storage, calls.VERIFY, request, check=job.stop_if_cancelled)
        except MillpondError as error:
            job.stop_if_cancelled()
            return ReplicaCheck(storage.name, "offline", [str(error)])
        job.count_bytes(storage.id, size, size)
        job.items_done += 1
        if not found.sound:
            return ReplicaCheck(storage.name, "damaged", list(found.faults))
        return ReplicaCheck(storage.name, "repaired" if found.faults else "sound", list(found.faults))

    checks = await asyncio.gather(*map(check, members))
    # Each was checked against its own log, which says nothing of the others.
    statuses = await describer.replica_statuses(row)
    # One that was not checked has its own remedy. If it has diverged, it may have the only copy of a push.
    unchecked = {each.storage for each in checks if each.state == "offline"}
    odd = differences({name: status for name, status in statuses.items() if name not in unchecked})
    problems = [*_problems(row.path, checks), *odd.values()]
    if (wanted := fleet.topology.wanted.get(row.set_id, 0)) > len(members):
        problems.append(
            f"{row.path} has {len(members)} of the {wanted} copies that it should have; "
            "bring nodes back or add some, and a repair job makes the rest"
        )
    checks = [
        ReplicaCheck(each.storage, "damaged", [*each.faults, odd[each.storage]])
        if each.storage in odd
        else each
        for each in checks
    ]
    return Verified(checks, "\n".join(problems) or None)


def _problems(path: str, checks: Sequence[ReplicaCheck]) -> Iterator[str]:
    if damaged := [each.storage for each in checks if each.state == "damaged"]:
        has_good_copy = any(each.state in ("sound", "repaired") for each in checks)
        remedy = "see the disk and the log there" if has_good_copy else f"no copy is sound, so {RESCUE}"
        yield f"{path} is still damaged on {listed(damaged)}; {remedy}"
    if absent := [each.storage for each in checks if each.state == "offline"]:
        yield f"{path} could not be checked on {listed(absent)}; see `millpond status`, and verify it again"
