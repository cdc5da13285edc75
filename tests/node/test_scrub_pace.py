"""The scrub's passes over small things keep to a share of a core, but never stop."""

import asyncio
from types import SimpleNamespace

import pytest

from millpond.node.config import DEFAULT_SCRUB_RATE
from millpond.node.server import scrub
from millpond.node.storage import disk

COUNT = 320


class Disk:
    """Each check costs a set CPU time. It stands in for the `time` module."""

    def __init__(self, cost):
        self.cost, self.checks = cost, 0

    def thread_time(self):
        return self.checks * self.cost

    def check(self):
        self.checks += 1


async def pass_over(name, cost, rate, tmp_path, monkeypatch):
    """Checks a second, and the share of a core that they take."""
    costly, pauses, interval = Disk(cost), [], 1234

    async def sleep(seconds):
        if seconds != interval:
            pauses.append(seconds)
        elif costly.checks:
            raise asyncio.CancelledError

    def location(file):
        costly.check()
        return tmp_path / file.digest

    replicas = {}
    for n in range(COUNT):
        file = disk.identify(data := b"%d" % n)
        (tmp_path / file.digest).write_bytes(data)
        applied = SimpleNamespace(files={"pack": file}, lfs=())
        replicas[n] = SimpleNamespace(deleted=False, directory=costly, applied=applied)
    local_set = SimpleNamespace(
        is_stopped=False, store=SimpleNamespace(location=location), applier=SimpleNamespace(replicas=replicas)
    )
    monkeypatch.setattr(scrub, "asyncio", SimpleNamespace(sleep=sleep))
    monkeypatch.setattr(scrub, "time", costly)
    monkeypatch.setattr(scrub.os, "getloadavg", lambda: (0, 0, 0))
    scrubber = scrub.Scrubber(SimpleNamespace(scrub_interval=interval, scrub_rate=rate), lambda: [local_set])
    with pytest.raises(asyncio.CancelledError):
        await getattr(scrubber, name)()
    assert costly.checks == COUNT
    return COUNT / sum(pauses), costly.thread_time() / sum(pauses)


@pytest.mark.parametrize(("name", "usual"), [("inspect_forever", 10), ("read_forever", 8)])
async def test_a_pass_slows_down_for_a_costly_disk_but_only_so_far(name, usual, tmp_path, monkeypatch):
    cheap, costly, extreme = [
        await pass_over(name, cost, DEFAULT_SCRUB_RATE, tmp_path, monkeypatch) for cost in (2e-5, 4e-4, 0.1)
    ]
    assert cheap[0] == pytest.approx(usual)
    assert costly[1] == pytest.approx(0.0004)
    assert extreme[0] == pytest.approx(usual / 10)


async def test_a_higher_rate_reads_small_files_faster_on_a_costly_disk_too(tmp_path, monkeypatch):
    slow, fast = [
        await pass_over("read_forever", 4e-4, times * DEFAULT_SCRUB_RATE, tmp_path, monkeypatch)
        for times in (1, 4)
    ]
    assert fast[0] == pytest.approx(4 * slow[0])
