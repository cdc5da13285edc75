"""The node's endpoints for Git LFS."""

from aiohttp import web

from millpond.cluster.rpc import lfs
from millpond.cluster.rpc.messages import GitRequest
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.runtime.response_writer import ResponseWriter
from millpond.node.context import SetContext
from millpond.node.lfs import downloads, locks, staged_upload, staging
from millpond.node.server.local_sets import LocalSets
from millpond.node.server.streams import body_of


def add_lfs_endpoints(server: RpcServer, sets: LocalSets, idle_timeout: float) -> None:
    def context_of(route: GitRequest) -> SetContext:
        return sets[route.set_id].context

    async def upload(request: lfs.UploadRequest, http_request: web.Request) -> web.StreamResponse:
        await sets[request.route.set_id].lfs_uploads.receive(request, body_of(http_request, idle_timeout))
        return web.Response()

    async def stage_upload(request: lfs.StageUpload, http_request: web.Request) -> web.StreamResponse:
        context = sets[request.set_id].context
        await staged_upload.stage_for_leader(context, request, body_of(http_request, idle_timeout))
        return web.Response()

    async def download(request: lfs.DownloadRequest, http_request: web.Request) -> web.StreamResponse:
        async with downloads.opened(context_of(request.route), request) as file_range:
            response = web.StreamResponse()
            response.content_length = file_range.size
            await ResponseWriter(http_request, response, idle_timeout).send_file(file_range)
        return response

    server.on_call(lfs.FIND, lambda request: downloads.find(context_of(request.route), request))
    server.on_call(lfs.OFFER, lambda request: sets[request.route.set_id].lfs_uploads.offer(request))
    server.on_call(
        lfs.UPLOAD_SMALL, lambda request: sets[request.route.set_id].lfs_uploads.receive_small(request)
    )
    server.on_call(lfs.LOCKS, lambda request: locks.select(context_of(request.route), request))
    server.on_call(lfs.LOCK, lambda request: locks.lock(context_of(request.route), request))
    server.on_call(lfs.UNLOCK, lambda request: locks.unlock(context_of(request.route), request))
    server.on_call(
        lfs.STAGE_INDEXES, lambda request: staging.stage_for_leader(sets[request.set_id].context, request)
    )
    server.on_stream(lfs.UPLOAD, upload)
    server.on_stream(lfs.STAGE_UPLOAD, stage_upload)
    server.on_stream(lfs.DOWNLOAD, download)
