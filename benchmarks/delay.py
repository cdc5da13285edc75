"""A TCP proxy that stands for a network: `python -m benchmarks.delay SECONDS PORT:TARGET...`."""

import asyncio
import sys
from functools import partial

import uvloop

from millpond.cli.local.ports import HOST


async def _carry(delay, reader, writer):
    loop, queue = asyncio.get_running_loop(), asyncio.Queue(64)

    async def receive():
        try:
            while data := await reader.read(256 * 1024):
                await queue.put((loop.time() + delay, data))
        finally:
            await queue.put((0, b""))

    async def send():
        while (item := await queue.get())[1]:
            await asyncio.sleep(item[0] - loop.time())
            writer.write(item[1])
            await writer.drain()
        writer.close()

    await asyncio.gather(receive(), send(), return_exceptions=True)


async def _connect(delay, target, reader, writer):
    try:
        far_reader, far_writer = await asyncio.open_connection(HOST, target)
    except OSError:
        writer.close()
    else:
        await asyncio.gather(_carry(delay, reader, far_writer), _carry(delay, far_reader, writer))


async def _serve(delay, pairs):
    servers = [await asyncio.start_server(partial(_connect, delay, to), HOST, port) for port, to in pairs]
    await asyncio.gather(*(server.serve_forever() for server in servers))


if __name__ == "__main__":
    uvloop.run(_serve(float(sys.argv[1]), [tuple(map(int, pair.split(":"))) for pair in sys.argv[2:]]))
