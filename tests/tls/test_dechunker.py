"""With the dechunker in front of it, aiohttp reads the same bodies and refuses the same as without."""

import asyncio
import gc
import ssl
import weakref
from contextlib import asynccontextmanager, suppress
from functools import partial
from random import Random

import aiohttp
import pytest
import uvloop
from aiohttp.client_proto import ResponseHandler

from millpond.cli.local.ports import HOST
from millpond.cluster.rpc import dechunker
from millpond.router.proxy.stream import batches
from tests.harness.certificates import Certificates

HEAD = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
END = b"0\r\n\r\n"


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


class Transport(asyncio.Transport):
    """Hands its protocol each read as a loop would, however the bytes are cut."""

    def __init__(self, protocol):
        super().__init__()
        self.protocol = protocol

    def get_protocol(self):
        return self.protocol

    def set_protocol(self, protocol):
        self.protocol = protocol

    def pause_reading(self):
        pass

    resume_reading = close = pause_reading

    def deliver(self, data):
        if isinstance(self.protocol, asyncio.BufferedProtocol):
            self.protocol.get_buffer(len(data))[: len(data)] = data
            self.protocol.buffer_updated(len(data))
        else:
            self.protocol.data_received(data)


async def outcome(reads, *, views_from=None, take_at=()):
    """The body, or None if it was refused. Without `views_from`, aiohttp is alone."""
    handler = ResponseHandler(asyncio.get_running_loop())
    handler.connection_made(transport := Transport(handler))
    # A buffer this small makes the parser pause, and hold bytes back.
    handler.set_response_params(read_bufsize=16)
    if views_from is not None:
        transport.set_protocol(front := dechunker.Dechunker(transport))
    transport.deliver(reads[0])
    body = b""
    try:
        _, content = await handler.read()
        for number, read in enumerate(reads[1:]):
            if number == views_from:
                front.reader = content
            if number in take_at:
                body += content.read_nowait()
            transport.deliver(read)
        while rest := content.read_nowait():
            body += rest
    except (aiohttp.ClientError, aiohttp.http.HttpProcessingError):
        return None
    return body if content.at_eof() else None


def cut(random, data):
    ends = sorted(random.sample(range(1, len(data)), random.randrange(min(len(data) - 1, 30))))
    return [data[start:end] for start, end in zip([0, *ends], [*ends, len(data)], strict=True)]


async def test_a_body_is_the_same_wherever_reads_end_and_whenever_views_begin():
    for seed in range(2000):
        random = Random(seed)
        parts = [bytes(random.choices(b"\r\n0a", k=random.choice([1, 2, 15, 16, 300]))) for _ in range(6)]
        first, *reads = cut(random, b"".join(map(chunk, parts)) + END)
        reads = [HEAD + first, *reads] if seed % 2 else [HEAD, first, *reads]
        take_at = random.sample(range(30), random.randrange(30))
        assert await outcome(reads, views_from=random.randrange(10), take_at=take_at) == b"".join(parts), seed


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        (b"\r\nA\r\n0123456789\r\n" + END, b"first0123456789"),
        (b"\r\n02\r\nab\r\n" + chunk(b"c") + END, b"firstabc"),
        (b"\r\n2;name=a-long-value\r\nab\r\n" + END, b"firstab"),
        (b"\r\n0\r\nTrailer: yes\r\n\r\n", b"first"),
        (b"\r\n2\r\nab\r\n", None),
        (b"\r\n9\r\nab", None),
        (b"2\r\nab\r\n" + END, None),
        (b"\r\nxyz\r\n" + END, None),
        (b"\r\n-2\r\nab\r\n" + END, None),
    ],
)
async def test_aiohttp_decides_on_unusual_framing(rest, expected):
    assert await outcome([HEAD, b"5\r\nfirst" + rest]) == expected
    for seed in range(50):
        reads = [HEAD, b"5\r\nf", *cut(Random(seed), b"irst" + rest)]
        assert await outcome(reads, views_from=0) == expected, seed


@asynccontextmanager
async def served(certificates, responses):
    """Yields a function that makes a request, and the connections that were opened."""
    serving, connections = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), []
    serving.load_cert_chain(certificates.inside.file("visitor"))

    async def serve(reader, writer):
        connections.append(writer)
        with suppress(asyncio.IncompleteReadError):
            while responses:
                await reader.readuntil(b"\r\n\r\n")
                writer.write(responses.pop(0))
        writer.close()

    async with (
        await asyncio.start_server(serve, HOST, 0, ssl=serving) as server,
        aiohttp.ClientSession(request_class=dechunker.Request) as session,
    ):
        url = f"https://{HOST}:{server.sockets[0].getsockname()[1]}/"
        yield partial(session.get, url, ssl=certificates.caller()), connections


@pytest.mark.parametrize("run", [uvloop.run, asyncio.run])
def test_over_tls_batches_are_views_and_the_connection_serves_the_next_call(tmp_path, run):
    parts = [Random(n).randbytes(700_001) for n in range(4)]
    long = HEAD + b"".join(map(chunk, parts))
    responses = [long + END, b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok", long + END, long]

    async def main():
        async with served(Certificates(tmp_path), responses) as (get, connections):
            async with get() as response:
                pieces = [piece async for batch in batches(response) for piece in batch]
            assert b"".join(pieces) == b"".join(parts)
            assert sum(len(each) for each in pieces if isinstance(each, memoryview)) > 1_400_000
            for body in (b"ok", b"".join(parts)):
                async with get() as response:
                    assert await response.read() == body
            async with get() as response:
                with pytest.raises(aiohttp.ClientPayloadError):
                    _ = [batch async for batch in batches(response)]
            assert len(connections) == 1

    run(main())


@pytest.mark.parametrize("is_abandoned", [False, True])
def test_a_closed_connection_is_freed_without_the_garbage_collector(tmp_path, is_abandoned):
    async def download():
        async with (
            served(Certificates(tmp_path), [HEAD + chunk(bytes(3_000_000)) + END]) as (get, _),
            get() as response,
        ):
            tls = weakref.ref(response.connection.transport.get_extra_info("ssl_object"))
            async for _ in batches(response):
                if is_abandoned:
                    break
        return tls

    async def main():
        tls = await download()
        async with asyncio.timeout(20):
            while tls():
                await asyncio.sleep(0.01)

    gc.disable()
    try:
        uvloop.run(main())
    finally:
        gc.enable()
