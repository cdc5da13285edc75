"""Responds to the two reads whose response is not JSON: a file, and an archive."""

import hashlib
import zlib
from dataclasses import dataclass
from functools import partial

import msgspec
from aiohttp import web

from millpond.cluster.errors import ErrorBody, RangeNotSatisfiable
from millpond.cluster.rpc import browse, lfs
from millpond.cluster.state.records import File
from millpond.cluster.version import LFS_LEVEL
from millpond.router.api import browse_responses
from millpond.router.api.browse_query import Query
from millpond.router.fleet.failover import READ
from millpond.router.fleet.levels import require_level
from millpond.router.proxy.repository_call import RepositoryCall, RepositoryCalls
from millpond.router.rest.endpoint import ApiCall
from millpond.router.web import ranges

ARCHIVES: dict[browse.ArchiveFormat, str] = {"tar.gz": "application/gzip", "zip": "application/zip"}
_RAW = "application/octet-stream"


@dataclass(frozen=True)
class Downloads:
    """Each first asks a node for what the headers need, so a 304 or a HEAD request streams nothing."""

    repository_calls: RepositoryCalls

    async def raw(self, call: ApiCall[None], query: Query) -> web.StreamResponse:
        path, wants_lfs = query.path(), query.flag("lfs")
        repository_call = await self._open(call, wants_lfs)
        file = await repository_call.ask(
            READ,
            browse.LFS_FILE if wants_lfs else browse.FILE,
            lambda: browse.FindPathRequest(repository_call.message, query.revision(), path),
        )
        headers = browse_responses.cache_headers(("lfs-" if file.is_lfs else "") + file.oid.decode())
        if (cached := browse_responses.not_modified(call.request, headers)) is not None:
            return cached
        headers["Accept-Ranges"] = "bytes"
        try:
            span = _span_for(call.request, headers["ETag"], file.size)
        except RangeNotSatisfiable as error:
            headers["Content-Range"] = f"bytes */{file.size}"
            body = msgspec.json.encode(ErrorBody(error.detail))
            return web.Response(
                status=error.status, body=body, content_type="application/json", headers=headers
            )
        headers |= browse_responses.attachment_headers(path.rpartition(b"/")[2] or file.oid, _RAW)
        if span:
            headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{file.size}"
        if file.content is not None:
            body = file.content[span.start : span.stop] if span else file.content
            return web.Response(body=body, status=206 if span else 200, headers=headers)
        headers["Content-Length"] = str(len(span) if span else file.size)
        return await _stream_file(repository_call, call.request, headers, file, span)

    async def archive(self, call: ApiCall[None], query: Query) -> web.StreamResponse:
        kind = query.choice("format", tuple(ARCHIVES))
        path, wants_lfs = query.path(), query.flag("lfs")
        folder = query.path("prefix", 255)
        repository_call = await self._open(call, wants_lfs)
        found = await repository_call.ask(
            READ,
            browse.LFS_ARCHIVABLE if wants_lfs else browse.ARCHIVABLE,
            lambda: browse.FindPathRequest(repository_call.message, query.revision(), path),
        )
        name = b"%b-%b" % (call.repository.path.rpartition("/")[2][:200].encode(), found.commit[:12])
        folder = folder if "prefix" in query.values else name
        prefix = folder and folder + b"/"
        # Weak, because another release of git may compress the same files differently.
        digest = hashlib.sha256(msgspec.msgpack.encode([found, kind, path, prefix])).hexdigest()
        headers = browse_responses.cache_headers(digest[:32], weak=True)
        if (cached := browse_responses.not_modified(call.request, headers)) is not None:
            return cached
        return await repository_call.download(
            call.request,
            headers | browse_responses.attachment_headers(b"%b.%b" % (name, kind.encode()), ARCHIVES[kind]),
            browse.LFS_ARCHIVE if wants_lfs else browse.ARCHIVE,
            lambda: browse.ArchiveRequest(repository_call.message, found.source, path, prefix, kind),
            zlib.crc32(found.commit),
        )

    async def _open(self, call: ApiCall[None], wants_lfs: bool) -> RepositoryCall:
        if wants_lfs:
            await require_level(self.repository_calls.fleet, call.repository.set_id, LFS_LEVEL, "lfs=true")
        return await self.repository_calls.open(call)


async def _stream_file(
    call: RepositoryCall, request: web.Request, headers: dict[str, str], file: browse.File, span: range | None
) -> web.StreamResponse:
    download = partial(call.download, request, headers, affinity=zlib.crc32(file.oid), span=span)
    if not file.is_lfs:
        ends = (span.start, span.stop) if span else None
        return await download(browse.BLOB, lambda: browse.ReadBlobRequest(call.message, file.oid, ends))
    oid = file.oid.decode()
    if span and len(span) < file.size:
        start, stop = span.start, span.stop
        return await download(lfs.DOWNLOAD, lambda: lfs.DownloadRequest(call.message, oid, start, stop))
    whole = File(oid, file.size)
    return await download(browse.LFS_OBJECT, lambda: browse.ReadLfsObjectRequest(call.message, whole))


def _span_for(request: web.Request, etag: str, size: int) -> range | None:
    """Ranges are for GET alone. A file has no date, so only its ETag can satisfy If-Range."""
    if request.method != "GET" or request.headers.get("If-Range", etag) != etag:
        return None
    return ranges.requested(request.headers.get("Range", ""), size)
