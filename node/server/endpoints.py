"""The node's endpoints, but for browsing and edits. Each finds the storage set and hands the request on."""

import asyncio
import os
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from aiohttp import web

from millpond.cluster.errors import NotFound
from millpond.cluster.rpc import calls, events, imports, recovery, upgrades
from millpond.cluster.rpc import messages as m
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.response_writer import FileRange, ResponseWriter
from millpond.cluster.runtime.threads import blocking
from millpond.node.server.local_sets import LocalSets
from millpond.node.server.scrub import Scrubber
from millpond.node.server.streams import body_of, send


def add_endpoints(server: RpcServer, sets: LocalSets, scrubber: Scrubber, idle_timeout: float) -> None:
    async def status(request: m.StatusRequest, address: str) -> m.NodeStatus:
        if not request.is_probe:
            sets.routers.note(request.router, address)
            sets.learn(request.positions, from_router=True)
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

    async def topology(request: m.Topology) -> m.NodeStatus:
        # Joining is finished even if the router stops waiting.
        await asyncio.shield(sets.apply_topology(request))
        await failpoint("topology-applied", sets.me.name)
        return sets.status()

    async def make_durable(request: m.MakeDurableRequest) -> m.MadeDurable:
        return await sets[request.set_id].checkpointer.make_durable_for_peer(request.index)

    async def prepare_revival(request: m.SetMessage) -> m.Nothing:
        await asyncio.shield(sets.prepare_revival(request.set_id))
        return m.Nothing()

    async def transfer_leadership(request: m.TransferLeadership) -> m.Nothing:
        local_set = sets[request.set_id]
        await local_set.leader_transfer.on_request(request, local_set.context.proposer.age_of_oldest())
        return m.Nothing()

    async def download(request: imports.Download) -> imports.OperationProgress:
        local_set = sets[request.set_id]
        return await local_set.long_operations.follow(request, partial(local_set.cloner.download, request))

    async def catch_up(request: imports.CatchUp) -> imports.OperationProgress:
        local_set = sets[request.set_id]
        return await local_set.long_operations.follow(request, partial(local_set.syncer.catch_up, request))

    async def sync(request: imports.Sync) -> imports.OperationProgress:
        local_set = sets[request.set_id]
        return await local_set.long_operations.follow(request, partial(local_set.syncer.sync, request))

    async def hydrate(request: imports.Hydrate) -> imports.OperationProgress:
        local_set = sets[request.set_id]
        return await local_set.long_operations.follow(request, partial(local_set.hydration.hydrate, request))

    async def advertise(request: m.Advertise, http_request: web.Request) -> web.StreamResponse:
        body = await sets[request.request.set_id].upload_pack.advertise(request)
        return await send(http_request, body, idle_timeout)

    async def upload_pack(route: m.GitRequest, http_request: web.Request) -> web.StreamResponse:
        body = await sets[route.set_id].upload_pack.respond(route, body_of(http_request, idle_timeout))
        return await send(http_request, body, idle_timeout)

    async def upload_archive(route: m.GitRequest, http_request: web.Request) -> web.StreamResponse:
        body = await sets[route.set_id].upload_archive.respond(route, body_of(http_request, idle_timeout))
        return await send(http_request, body, idle_timeout)

    async def receive_pack(route: m.GitRequest, http_request: web.Request) -> web.StreamResponse:
        report = await sets[route.set_id].receive_pack.receive(route, body_of(http_request, idle_timeout))
        return web.Response(body=report)

    async def small_push(request: m.SmallPush) -> m.GitResponse:
        async def body() -> AsyncIterator[bytes]:
            yield request.body

        return m.GitResponse(await sets[request.route.set_id].receive_pack.receive(request.route, body()))

    async def small_listing(request: m.SmallListing) -> m.GitResponse:
        return m.GitResponse(await sets[request.route.set_id].upload_pack.small_listing(request))

    async def file(request: m.FileRequest, http_request: web.Request) -> web.StreamResponse:
        local_set = sets[request.set_id]
        stream = await blocking(local_set.store.open, request.file)
        stream = stream or await blocking(local_set.lfs_store.open, request.file)
        stream = stream or _open(local_set.intakes.leases.locate(request.file))
        return await send_file(stream, request, http_request)

    async def captured_file(request: m.LeasedFileRequest, http_request: web.Request) -> web.StreamResponse:
        captures = sets[request.set_id].captures
        with captures.leases.use(request.lease) as lease:
            stream = _open(lease.path(request.file)) or await captures.open_lfs_object(
                lease, request.file.digest
            )
            return await send_file(stream, request, http_request)

    async def intake_file(request: m.LeasedFileRequest, http_request: web.Request) -> web.StreamResponse:
        await sets[request.set_id].intakes.receive(request, body_of(http_request, idle_timeout))
        return web.Response()

    async def send_file(
        stream: BinaryIO | None, request: m.FileRequest | m.LeasedFileRequest, http_request: web.Request
    ) -> web.StreamResponse:
        if stream is None:
            raise NotFound(f"{sets.me.name} does not have file {request.file.digest}")
        with stream:
            response = web.StreamResponse()
            size = os.fstat(stream.fileno()).st_size - request.offset
            await ResponseWriter(http_request, response, idle_timeout).send_file(
                FileRange(stream.fileno(), request.offset, size)
            )
        return response

    server.add_header(recovery.POSITION_HEADER, sets.position_header)
    server.on_call_from(calls.STATUS, status)
    server.on_call(recovery.PEER_POSITIONS, positions)
    server.on_call(recovery.HISTORY, lambda request: sets[request.set_id].history())
    server.on_call(recovery.FINAL_HISTORY, sets.final_history)
    server.on_call(recovery.KEEP_WATERMARK, keep_watermark)
    server.on_call(recovery.READ_WATERMARK, read_watermark)
    server.on_call(upgrades.LEVELS, levels)
    server.on_call(
        upgrades.RAISE_LEVEL,
        lambda request: sets[request.set_id].level_raiser.raise_level(request),
    )
    server.on_call(calls.TOPOLOGY, topology)
    server.on_call(calls.OPERATE, lambda request: sets[request.set_id].operate(request))
    server.on_call(calls.DESCRIBE, lambda request: sets[request.set_id].metadata.describe(request))
    server.on_call(calls.REPLICA, lambda request: sets[request.set_id].metadata.replica_status(request))
    server.on_call(calls.DESCRIBE_ONE, lambda request: sets[request.set_id].metadata.describe_one(request))
    server.on_call(calls.NETWORK, lambda request: sets[request.set_id].metadata.network(request))
    server.on_call(calls.OPTIMIZE, lambda request: sets[request.set_id].optimizer.optimize(request))
    server.on_call(calls.CLEAN_UP, lambda request: sets[request.set_id].clean_up(request))
    server.on_call(calls.STAGE, lambda request: sets[request.set_id].stage(request))
    server.on_call(calls.MANIFEST, lambda request: sets[request.set_id].manifest(request))
    server.on_call(calls.INVENTORY, lambda request: sets[request.set_id].metadata.inventory(request))
    server.on_call(calls.VERIFY, lambda request: scrubber.verify(sets[request.set_id], request.repository_id))
    server.on_call(calls.MOVE_STEP, lambda request: sets[request.set_id].move_steps.take(request))
    server.on_call(calls.EXPORT, lambda request: sets[request.set_id].move_steps.export(request))
    server.on_call(calls.HAS_FILES, lambda request: sets[request.set_id].move_steps.has_files(request))
    server.on_call(calls.COPY, lambda request: sets[request.set_id].inbound_moves.copy(request))
    server.on_call(calls.RECEIVE, lambda request: sets[request.set_id].inbound_moves.receive(request))
    server.on_call(calls.PRESERVE, sets.preserve)
    server.on_call(calls.PREPARE_REVIVAL, prepare_revival)
    server.on_call(calls.TRANSFER_LEADERSHIP, transfer_leadership)
    server.on_call(calls.MAKE_DURABLE, make_durable)
    server.on_call(calls.CAPTURE, lambda request: sets[request.set_id].captures.take(request))
    server.on_call(calls.BEGIN_INTAKE, lambda request: sets[request.set_id].intakes.begin(request))
    server.on_call(calls.OFFER_FILES, lambda request: sets[request.set_id].intakes.offer(request))
    server.on_call(calls.RELEASE, lambda request: sets[request.set_id].release(request))
    server.on_call(calls.DOWNLOAD, download)
    server.on_call(calls.CATCH_UP, catch_up)
    server.on_call(calls.SYNC, sync)
    server.on_call(calls.HYDRATE, hydrate)
    server.on_call(events.EVENTS, lambda request: sets[request.route.set_id].events.events(request))
    server.on_call(
        events.PLAN_REWIND, lambda request: sets[request.route.set_id].rewind_planner.plan(request)
    )
    server.on_call(calls.EVICT, sets.evict)
    server.on_call(events.WATCH, lambda request: sets[request.set_id].events.watch(request))
    server.on_call(calls.LOAD, lambda request: sets[request.set_id].context.lazy_fetcher.load(request))
    server.on_call(calls.SMALL_PUSH, small_push)
    server.on_call(calls.SMALL_LISTING, small_listing)
    server.on_stream(calls.CAPTURED_FILE, captured_file)
    server.on_stream(calls.INTAKE_FILE, intake_file)
    server.on_stream(calls.ADVERTISE, advertise)
    server.on_stream(calls.UPLOAD_PACK, upload_pack)
    server.on_stream(calls.UPLOAD_ARCHIVE, upload_archive)
    server.on_stream(calls.RECEIVE_PACK, receive_pack)
    server.on_stream(calls.FILE, file)


def _open(path: Path | None) -> BinaryIO | None:
    try:
        return path.open("rb") if path else None
    except FileNotFoundError:
        return None
