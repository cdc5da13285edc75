"""The node's HTTP routes. Each only finds the storage set and hands the request on."""

import asyncio
import os
from functools import partial
from pathlib import Path
from typing import BinaryIO

from aiohttp import web

from millpond.cluster.errors import NotFound
from millpond.cluster.rpc import calls, events, imports, recovery, upgrades
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.runtime.response_writer import FileRange, ResponseWriter
from millpond.cluster.runtime.threads import blocking
from millpond.node.server.scrub import Scrubber
from millpond.node.server.sets import Sets
from millpond.node.server.streams import body_of, send


def add_routes(server: RpcServer, sets: Sets, scrubber: Scrubber, idle_timeout: float) -> None:
    async def status(rpc_request: m.StatusRequest, address: str) -> m.NodeStatus:
        if not rpc_request.is_probe:
            sets.routers.note(rpc_request.router, address)
            sets.learn(rpc_request.positions, from_router=True)
        return sets.status()

    async def positions(_: m.Nothing) -> recovery.KnownPositions:
        return recovery.KnownPositions(sets.positions())

    async def levels(_: m.Nothing) -> upgrades.Levels:
        return sets.levels()

    async def keep_watermark(watermark: recovery.Watermark) -> m.Nothing:
        await asyncio.shield(sets.watermark.keep(watermark))
        return m.Nothing()

    async def read_watermark(_: m.Nothing) -> recovery.KeptWatermark:
        return recovery.KeptWatermark(sets.watermark.kept)

    async def topology(rpc_request: m.Topology) -> m.NodeStatus:
        # Joining is finished even if the router stops waiting.
        await asyncio.shield(sets.adopt(rpc_request))
        return sets.status()

    async def flush(rpc_request: m.FlushRequest) -> m.Flushed:
        return await sets[rpc_request.set_id].checkpointer.flush_for_peer(rpc_request.index)

    async def salvage(rpc_request: m.SetMessage) -> m.Nothing:
        await asyncio.shield(sets.salvage(rpc_request.set_id))
        return m.Nothing()

    async def transfer_leadership(rpc_request: m.TransferLeadership) -> m.Nothing:
        await sets[rpc_request.set_id].group.transfer_leadership(rpc_request.transferee)
        return m.Nothing()

    async def download(rpc_request: imports.Download) -> imports.OperationProgress:
        member = sets[rpc_request.set_id]
        return await member.long_operations.follow(rpc_request, partial(member.cloner.download, rpc_request))

    async def catch_up(rpc_request: imports.CatchUp) -> imports.OperationProgress:
        member = sets[rpc_request.set_id]
        return await member.long_operations.follow(rpc_request, partial(member.syncer.catch_up, rpc_request))

    async def sync(rpc_request: imports.Sync) -> imports.OperationProgress:
        member = sets[rpc_request.set_id]
        return await member.long_operations.follow(rpc_request, partial(member.syncer.sync, rpc_request))

    async def hydrate(rpc_request: imports.Hydrate) -> imports.OperationProgress:
        member = sets[rpc_request.set_id]
        return await member.long_operations.follow(
            rpc_request, partial(member.hydration.hydrate, rpc_request.repository_id)
        )

    async def advertise(rpc_request: m.Advertise, request: web.Request) -> web.StreamResponse:
        reply = await sets[rpc_request.request.set_id].upload_pack.advertise(rpc_request)
        return await send(request, reply, idle_timeout)

    async def upload_pack(route: m.GitRequest, request: web.Request) -> web.StreamResponse:
        reply = await sets[route.set_id].upload_pack.answer(route, body_of(request, idle_timeout))
        return await send(request, reply, idle_timeout)

    async def receive_pack(route: m.GitRequest, request: web.Request) -> web.StreamResponse:
        report = await sets[route.set_id].receive_pack.receive(route, body_of(request, idle_timeout))
        return web.Response(body=report)

    async def file(rpc_request: m.FileRequest, request: web.Request) -> web.StreamResponse:
        member = sets[rpc_request.set_id]
        stream = await blocking(member.store.open, rpc_request.file)
        stream = stream or _open(member.intakes.leases.locate(rpc_request.file))
        return await send_file(stream, rpc_request, request)

    async def captured_file(rpc_request: m.LeasedFileRequest, request: web.Request) -> web.StreamResponse:
        with sets[rpc_request.set_id].captures.leases.use(rpc_request.lease) as lease:
            return await send_file(_open(lease.path(rpc_request.file)), rpc_request, request)

    async def intake_file(rpc_request: m.LeasedFileRequest, request: web.Request) -> web.StreamResponse:
        await sets[rpc_request.set_id].intakes.receive(rpc_request, body_of(request, idle_timeout))
        return web.Response()

    async def send_file(
        stream: BinaryIO | None, rpc_request: m.FileRequest | m.LeasedFileRequest, request: web.Request
    ) -> web.StreamResponse:
        if stream is None:
            raise NotFound(f"{sets.me.name} does not have file {rpc_request.file.digest}")
        with stream:
            response, size = web.StreamResponse(), os.fstat(stream.fileno()).st_size - rpc_request.offset
            await ResponseWriter(request, response, idle_timeout).send_file(
                FileRange(stream.fileno(), rpc_request.offset, size)
            )
        return response

    server.add_header(recovery.POSITION_HEADER, sets.position_header)
    server.on_call_from(calls.STATUS, status)
    server.on_call(recovery.PEER_POSITIONS, positions)
    server.on_call(recovery.HISTORY, lambda rpc_request: sets[rpc_request.set_id].history())
    server.on_call(recovery.FINAL_HISTORY, sets.final_history)
    server.on_call(recovery.KEEP_WATERMARK, keep_watermark)
    server.on_call(recovery.READ_WATERMARK, read_watermark)
    server.on_call(upgrades.LEVELS, levels)
    server.on_call(
        upgrades.RAISE_LEVEL,
        lambda rpc_request: sets[rpc_request.set_id].level_raiser.raise_level(rpc_request),
    )
    server.on_call(calls.TOPOLOGY, topology)
    server.on_call(calls.OPERATE, lambda rpc_request: sets[rpc_request.set_id].operate(rpc_request))
    server.on_call(
        calls.DESCRIBE, lambda rpc_request: sets[rpc_request.set_id].metadata.describe(rpc_request)
    )
    server.on_call(
        calls.REPLICA, lambda rpc_request: sets[rpc_request.set_id].metadata.replica_status(rpc_request)
    )
    server.on_call(
        calls.DESCRIBE_ONE, lambda rpc_request: sets[rpc_request.set_id].metadata.describe_one(rpc_request)
    )
    server.on_call(calls.NETWORK, lambda rpc_request: sets[rpc_request.set_id].metadata.network(rpc_request))
    server.on_call(
        calls.OPTIMIZE, lambda rpc_request: sets[rpc_request.set_id].optimizer.optimize(rpc_request)
    )
    server.on_call(calls.CLEAN_UP, lambda rpc_request: sets[rpc_request.set_id].tidy(rpc_request))
    server.on_call(calls.STAGE, lambda rpc_request: sets[rpc_request.set_id].stage(rpc_request))
    server.on_call(calls.MANIFEST, lambda rpc_request: sets[rpc_request.set_id].manifest(rpc_request))
    server.on_call(
        calls.INVENTORY, lambda rpc_request: sets[rpc_request.set_id].metadata.inventory(rpc_request)
    )
    server.on_call(
        calls.VERIFY, lambda rpc_request: scrubber.verify(sets[rpc_request.set_id], rpc_request.repository_id)
    )
    server.on_call(calls.MOVE_STEP, lambda rpc_request: sets[rpc_request.set_id].move_steps.take(rpc_request))
    server.on_call(calls.EXPORT, lambda rpc_request: sets[rpc_request.set_id].move_steps.export(rpc_request))
    server.on_call(
        calls.HAS_FILES, lambda rpc_request: sets[rpc_request.set_id].move_steps.has_files(rpc_request)
    )
    server.on_call(calls.COPY, lambda rpc_request: sets[rpc_request.set_id].inbound_moves.copy(rpc_request))
    server.on_call(
        calls.RECEIVE, lambda rpc_request: sets[rpc_request.set_id].inbound_moves.receive(rpc_request)
    )
    server.on_call(calls.PRESERVE, sets.preserve)
    server.on_call(calls.PREPARE_REVIVAL, salvage)
    server.on_call(calls.TRANSFER_LEADERSHIP, transfer_leadership)
    server.on_call(calls.FLUSH, flush)
    server.on_call(calls.CAPTURE, lambda rpc_request: sets[rpc_request.set_id].captures.take(rpc_request))
    server.on_call(
        calls.BEGIN_INTAKE, lambda rpc_request: sets[rpc_request.set_id].intakes.begin(rpc_request)
    )
    server.on_call(calls.RELEASE, lambda rpc_request: sets[rpc_request.set_id].release(rpc_request))
    server.on_call(calls.DOWNLOAD, download)
    server.on_call(calls.CATCH_UP, catch_up)
    server.on_call(calls.SYNC, sync)
    server.on_call(calls.HYDRATE, hydrate)
    server.on_call(
        events.EVENTS, lambda rpc_request: sets[rpc_request.route.set_id].events.events(rpc_request)
    )
    server.on_call(events.WATCH, lambda rpc_request: sets[rpc_request.set_id].events.news(rpc_request))
    server.on_call(
        calls.LOAD, lambda rpc_request: sets[rpc_request.set_id].context.lazy_fetcher.load(rpc_request)
    )
    server.on_stream(calls.CAPTURED_FILE, captured_file)
    server.on_stream(calls.INTAKE_FILE, intake_file)
    server.on_stream(calls.ADVERTISE, advertise)
    server.on_stream(calls.UPLOAD_PACK, upload_pack)
    server.on_stream(calls.RECEIVE_PACK, receive_pack)
    server.on_stream(calls.FILE, file)


def _open(path: Path | None) -> BinaryIO | None:
    try:
        return path.open("rb") if path else None
    except FileNotFoundError:
        return None
