"""The node's HTTP routes. Each only finds the storage set and hands the request on."""

import asyncio
import os
from functools import partial
from pathlib import Path
from typing import BinaryIO

from aiohttp import web

from millpond.cluster.errors import NotFound
from millpond.cluster.outlet import Outlet, Stretch
from millpond.cluster.rpc import events, imports, recovery, routes, upgrades
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.threads import blocking
from millpond.node.scrub import Scrubber
from millpond.node.sets import Sets
from millpond.node.streams import body_of, send


def add_routes(server: RpcServer, sets: Sets, scrubber: Scrubber, idle_timeout: float) -> None:
    async def status(question: m.StatusRequest, address: str) -> m.NodeStatus:
        if not question.is_probe:
            sets.routers.note(question.router, address)
            sets.learn(question.positions, from_router=True)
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

    async def topology(question: m.Topology) -> m.NodeStatus:
        # Joining is finished even if the router stops waiting.
        await asyncio.shield(sets.adopt(question))
        return sets.status()

    async def flush(question: m.FlushRequest) -> m.Flushed:
        return await sets[question.set_id].checkpointer.flush_for_peer(question.index)

    async def salvage(question: m.SetMessage) -> m.Nothing:
        await asyncio.shield(sets.salvage(question.set_id))
        return m.Nothing()

    async def hand_over(question: m.HandOver) -> m.Nothing:
        await sets[question.set_id].group.hand_over(question.heir)
        return m.Nothing()

    async def download(question: imports.Download) -> imports.Headway:
        member = sets[question.set_id]
        return await member.chores.follow(question, partial(member.downloader.download, question))

    async def catch_up(question: imports.CatchUp) -> imports.Headway:
        member = sets[question.set_id]
        return await member.chores.follow(question, partial(member.updates.catch_up, question))

    async def sync(question: imports.Sync) -> imports.Headway:
        member = sets[question.set_id]
        return await member.chores.follow(question, partial(member.updates.sync, question))

    async def hydrate(question: imports.Hydrate) -> imports.Headway:
        member = sets[question.set_id]
        return await member.chores.follow(question, partial(member.hydration.hydrate, question.repository_id))

    async def advertise(question: m.Advertise, request: web.Request) -> web.StreamResponse:
        answer = await sets[question.request.set_id].upload_pack.advertise(question)
        return await send(request, answer, idle_timeout)

    async def upload_pack(route: m.GitRequest, request: web.Request) -> web.StreamResponse:
        answer = await sets[route.set_id].upload_pack.answer(route, body_of(request, idle_timeout))
        return await send(request, answer, idle_timeout)

    async def receive_pack(route: m.GitRequest, request: web.Request) -> web.StreamResponse:
        report = await sets[route.set_id].receive_pack.receive(route, body_of(request, idle_timeout))
        return web.Response(body=report)

    async def file(question: m.FileRequest, request: web.Request) -> web.StreamResponse:
        member = sets[question.set_id]
        stream = await blocking(member.store.open, question.file)
        stream = stream or _open(member.intakes.holds.locate(question.file))
        return await send_file(stream, question, request)

    async def captured_file(question: m.HeldFile, request: web.Request) -> web.StreamResponse:
        with sets[question.set_id].captures.holds.use(question.hold) as hold:
            return await send_file(_open(hold.path(question.file)), question, request)

    async def intake_file(question: m.HeldFile, request: web.Request) -> web.StreamResponse:
        await sets[question.set_id].intakes.receive(question, body_of(request, idle_timeout))
        return web.Response()

    async def send_file(
        stream: BinaryIO | None, question: m.FileRequest | m.HeldFile, request: web.Request
    ) -> web.StreamResponse:
        if stream is None:
            raise NotFound(f"{sets.me.name} does not have file {question.file.digest}")
        with stream:
            response, size = web.StreamResponse(), os.fstat(stream.fileno()).st_size - question.offset
            await Outlet(request, response, idle_timeout).send_file(
                Stretch(stream.fileno(), question.offset, size)
            )
        return response

    server.add_header(recovery.POSITION_HEADER, sets.position_header)
    server.on_call_from(routes.STATUS, status)
    server.on_call(recovery.PEER_POSITIONS, positions)
    server.on_call(recovery.HISTORY, lambda question: sets[question.set_id].history())
    server.on_call(recovery.FINAL_HISTORY, sets.final_history)
    server.on_call(recovery.KEEP_WATERMARK, keep_watermark)
    server.on_call(recovery.READ_WATERMARK, read_watermark)
    server.on_call(upgrades.LEVELS, levels)
    server.on_call(upgrades.RAISE_LEVEL, lambda question: sets[question.set_id].levels.raise_level(question))
    server.on_call(routes.TOPOLOGY, topology)
    server.on_call(routes.OPERATE, lambda question: sets[question.set_id].operate(question))
    server.on_call(routes.DESCRIBE, lambda question: sets[question.set_id].inquiries.describe(question))
    server.on_call(routes.REPLICA, lambda question: sets[question.set_id].inquiries.replica_status(question))
    server.on_call(
        routes.DESCRIBE_ONE, lambda question: sets[question.set_id].inquiries.describe_one(question)
    )
    server.on_call(routes.NETWORK, lambda question: sets[question.set_id].inquiries.network(question))
    server.on_call(routes.OPTIMIZE, lambda question: sets[question.set_id].optimizer.optimize(question))
    server.on_call(routes.TIDY, lambda question: sets[question.set_id].tidy(question))
    server.on_call(routes.STAGE, lambda question: sets[question.set_id].stage(question))
    server.on_call(routes.MANIFEST, lambda question: sets[question.set_id].manifest(question))
    server.on_call(routes.INVENTORY, lambda question: sets[question.set_id].inquiries.inventory(question))
    server.on_call(
        routes.VERIFY, lambda question: scrubber.verify(sets[question.set_id], question.repository_id)
    )
    server.on_call(routes.MOVE_STEP, lambda question: sets[question.set_id].move_steps.take(question))
    server.on_call(routes.EXPORT, lambda question: sets[question.set_id].move_steps.export(question))
    server.on_call(routes.HOLDS, lambda question: sets[question.set_id].move_steps.holds(question))
    server.on_call(routes.COPY, lambda question: sets[question.set_id].arrivals.copy(question))
    server.on_call(routes.RECEIVE, lambda question: sets[question.set_id].arrivals.receive(question))
    server.on_call(routes.PRESERVE, sets.preserve)
    server.on_call(routes.SALVAGE, salvage)
    server.on_call(routes.HAND_OVER, hand_over)
    server.on_call(routes.FLUSH, flush)
    server.on_call(routes.CAPTURE, lambda question: sets[question.set_id].captures.take(question))
    server.on_call(routes.BEGIN_INTAKE, lambda question: sets[question.set_id].intakes.begin(question))
    server.on_call(routes.RELEASE, lambda question: sets[question.set_id].release(question))
    server.on_call(routes.DOWNLOAD, download)
    server.on_call(routes.CATCH_UP, catch_up)
    server.on_call(routes.SYNC, sync)
    server.on_call(routes.HYDRATE, hydrate)
    server.on_call(events.EVENTS, lambda question: sets[question.route.set_id].events.events(question))
    server.on_call(events.NEWS, lambda question: sets[question.set_id].events.news(question))
    server.on_call(routes.LOAD, lambda question: sets[question.set_id].loader.load(question))
    server.on_stream(routes.CAPTURED_FILE, captured_file)
    server.on_stream(routes.INTAKE_FILE, intake_file)
    server.on_stream(routes.ADVERTISE, advertise)
    server.on_stream(routes.UPLOAD_PACK, upload_pack)
    server.on_stream(routes.RECEIVE_PACK, receive_pack)
    server.on_stream(routes.FILE, file)


def _open(path: Path | None) -> BinaryIO | None:
    try:
        return path.open("rb") if path else None
    except FileNotFoundError:
        return None
