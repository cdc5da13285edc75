"""The slots and the queue by themselves."""

import asyncio
from pathlib import Path

import pytest

from millpond.cluster.config.settings import Address
from millpond.cluster.errors import Overloaded, RepositoryBusy
from millpond.cluster.rpc.messages import GitRequest
from millpond.node.admission import Admission
from millpond.node.config import NodeConfig


def admission_of(slots, **settings):
    required = {"data_dir": Path(), "cluster_secret_file": Path(), "routers": ("http://127.0.0.1:1",)}
    config = NodeConfig(name="node-1", listen=Address("127.0.0.1:2"), **required, **settings)
    return Admission(config, "fetches under way", slots)


class Request:
    def __init__(self, admission, repository_id):
        self.admitted, self._done = False, asyncio.Event()
        self.task = asyncio.create_task(self._run(admission, repository_id))

    async def _run(self, admission, repository_id):
        async with admission.slot(GitRequest(1, repository_id, 1, f"acme/{repository_id}", False, "")):
            self.admitted = True
            await self._done.wait()

    async def finish(self):
        self._done.set()
        await self.task
        await turns_of_the_loop()


async def turns_of_the_loop():
    for _ in range(5):
        await asyncio.sleep(0)


async def arrive(admission, *repository_ids):
    requests = [Request(admission, number) for number in repository_ids]
    await turns_of_the_loop()
    return requests


async def test_one_repository_cannot_keep_the_others_out():
    admission = admission_of(2, queue_length=2)
    running, waiting, refused, other = await arrive(admission, 1, 1, 1, 2)
    assert (running.admitted, waiting.admitted, other.admitted) == (True, False, True)
    with pytest.raises(RepositoryBusy, match="acme/1 is busy"):
        await refused.task
    await other.finish()
    assert not waiting.admitted
    await running.finish()
    await waiting.finish()


async def test_the_queue_is_bounded_and_keeps_its_order():
    admission = admission_of(1, queue_length=2)
    first, second, third, refused = await arrive(admission, 1, 2, 3, 4)
    with pytest.raises(Overloaded, match=r"node-1 is busy.*the queue is full"):
        await refused.task
    await first.finish()
    assert (second.admitted, third.admitted) == (True, False)
    await second.finish()
    await third.finish()


async def test_nobody_waits_for_ever():
    admission = admission_of(1, queue_timeout=0.01)
    running, waiting = await arrive(admission, 1, 2)
    with pytest.raises(Overloaded, match=r"none ended within 0\.01 s"):
        await waiting.task
    await running.finish()
    assert (admission.running, admission.queued) == (0, 0)


@pytest.mark.parametrize("turns", range(4))
async def test_a_client_that_goes_just_as_its_turn_comes_loses_no_slot(turns):
    admission = admission_of(1)
    running, going, last = await arrive(admission, 1, 2, 3)
    running.task.cancel()
    for _ in range(turns):
        await asyncio.sleep(0)
    going.task.cancel()
    async with asyncio.timeout(60):
        await last.finish()
    assert (admission.running, admission.queued) == (0, 0)
