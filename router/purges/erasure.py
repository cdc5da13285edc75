"""Has every node delete what it still has of purged objects, and collects what none could."""

import asyncio
import time
from collections.abc import Iterator, Mapping

from millpond.cluster.api.purges import NotReached
from millpond.cluster.errors import MillpondError, Unavailable
from millpond.cluster.rpc import purges
from millpond.cluster.rpc.messages import Storage
from millpond.cluster.runtime.daemon import together
from millpond.router.fleet.fleet import Fleet
from millpond.router.jobs.context import JobContext

_RETRY = 0.5
_LONGEST_PAUSE = 10.0
_IN_USE_TIMEOUT = 15 * 60.0
_PASSING_FAULTS = 10.0
"""How long an election, a restart or the end of a move is waited for."""
_BACKUPS = NotReached(
    "backups",
    "backups",
    "those from before the purge still have the objects; take a new one, and delete them",
)


async def erase(fleet: Fleet, job: JobContext, objects: tuple[str, ...]) -> list[NotReached]:
    """Two rounds in a row must find nothing in use.

    A push that was under way can put its pack into a journal during the first, behind that node's checkpoint.
    """
    began, clean_rounds, pause = time.monotonic(), 0, _RETRY
    while True:
        job.stop_if_cancelled()
        responses = await _ask_nodes(fleet, job, objects)
        erased = {storage: each for storage, each in responses.items() if isinstance(each, purges.Erased)}
        in_use = [f"{path} on {storage.name}" for storage, each in erased.items() for path in each.in_use]
        waited = time.monotonic() - began
        is_unsettled = any(each.sets or each.moved for each in erased.values()) or any(
            fleet.is_online(storage.id) for storage in responses.keys() - erased.keys()
        )
        if not in_use and not (is_unsettled and waited < _PASSING_FAULTS):
            if (clean_rounds := clean_rounds + 1) == 2:
                return [*dict.fromkeys(_not_reached(responses)), _BACKUPS]
            continue
        if in_use and waited > _IN_USE_TIMEOUT:
            raise Unavailable(
                f"the objects are removed and blocked, but {in_use[0]} is still in use; purge again"
            )
        job.step = f"waiting for the work that uses {in_use[0]}" if in_use else job.step
        await asyncio.sleep(pause)
        clean_rounds, pause = 0, min(1.5 * pause, _LONGEST_PAUSE)


async def _ask_nodes(
    fleet: Fleet, job: JobContext, objects: tuple[str, ...]
) -> dict[Storage, purges.Erased | str]:
    """Text says why a storage gave no result."""
    await fleet.refresh()
    await fleet.poll_all()
    storages = {each.id: each for storage_set in fleet.topology.sets.values() for each in storage_set.members}
    responses: dict[Storage, purges.Erased | str] = {}

    async def ask(storage: Storage) -> None:
        if not fleet.is_online(storage.id):
            responses[storage] = "it deletes its copies when it returns; if it never will, wipe its disk"
            return
        try:
            responses[storage] = await fleet.call(
                storage, purges.ERASE, purges.EraseRequest(objects), job.stop_if_cancelled
            )
        except MillpondError as error:
            job.stop_if_cancelled()
            responses[storage] = f"it could not be asked ({error}); purge again when it can"

    await together(map(ask, {**storages, **fleet.topology.storages}.values()))
    return responses


def _not_reached(responses: Mapping[Storage, purges.Erased | str]) -> Iterator[NotReached]:
    for storage, erased in sorted(responses.items(), key=lambda each: each[0].name):
        if isinstance(erased, str):
            yield NotReached("offline_storage", storage.name, erased)
            continue
        for set_id, why in erased.sets.items():
            detail = f"it cannot free its files now ({why}); purge again when it is healthy"
            yield NotReached("storage_set", f"storage set {set_id} on {storage.name}", detail)
        for folder in erased.fenced:
            yield NotReached("fenced_folder", f"{folder} on {storage.name}", "delete it if it is not needed")
        for path in erased.moved:
            yield NotReached("old_copy", f"{path} on {storage.name}", "it goes when its move has ended")
        for path in erased.repositories:
            yield NotReached("repository", path, "it is outside the network or family, and has its own copy")
        for router in erased.routers:
            detail = "it does not answer; its pack cache goes when it runs again, or went when it stopped"
            yield NotReached("router", router, detail)
