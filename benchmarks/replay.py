"""A client that costs next to nothing: it sends prepared requests on a kept-alive connection."""

import asyncio
import itertools
import re
import ssl
import time
from contextlib import closing
from urllib.parse import urlsplit

import uvloop

from benchmarks import histories
from tests.harness.git import try_git
from tests.harness.wire import ZERO, push_body


class Replayer:
    def __init__(self, url, authorization, ca_file=None):
        self._address, self._authorization = urlsplit(url), authorization
        self._tls = ssl.create_default_context(cafile=ca_file) if ca_file else None

    def push_all(self, bodies):
        """Return how long each took."""
        return uvloop.run(self.push_in_turn(bodies))

    async def push_in_turn(self, bodies):
        address, times = self._address, []
        head = (
            f"POST {address.path}/git-receive-pack HTTP/1.1\r\nHost: {address.hostname}\r\n"
            f"Authorization: {self._authorization}\r\n"
            "Content-Type: application/x-git-receive-pack-request\r\n"
        ).encode()
        reader, writer = await asyncio.open_connection(address.hostname, address.port, ssl=self._tls)
        with closing(writer):
            for body in bodies:
                began = time.perf_counter()
                writer.write(b"%bContent-Length: %d\r\n\r\n%b" % (head, len(body), body))
                report = await _response_body(reader)
                times.append(time.perf_counter() - began)
                assert b"unpack ok" in report and b"ng refs/" not in report, report
        return times


async def _response_body(reader):
    if length := re.search(rb"\ncontent-length: (\d+)", (await reader.readuntil(b"\r\n\r\n")).lower()):
        return await reader.readexactly(int(length[1]))
    body = b""
    while chunk := (await reader.readexactly(int(await reader.readline(), 16) + 2))[:-2]:
        body += chunk
    return body


def pushes_a_second(writers):
    """Each writer is a `Replayer` and a list of bodies."""

    async def run():
        began = time.perf_counter()
        times = await asyncio.gather(*(replayer.push_in_turn(bodies) for replayer, bodies in writers))
        return sum(map(len, times)) / (time.perf_counter() - began)

    return uvloop.run(run())


def prepare_pushes(path, branch, count):
    """Bodies that each add one commit to a new branch, with the thin pack that git would send."""
    commits, bodies = histories.add_commits(path, branch, count), []
    for old, new in itertools.pairwise(commits):
        options = ("--stdout", "--revs", "--thin", "--delta-base-offset")
        packed = try_git(path, "pack-objects", *options, stdin=f"{new}\n^{old}\n")
        assert packed.returncode == 0, packed.stderr
        bodies.append(push_body([(old if bodies else ZERO, new, f"refs/heads/{branch}")], packed.stdout))
    return bodies
