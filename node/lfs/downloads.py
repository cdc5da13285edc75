"""Says which LFS objects a repository can read, and opens one. Any replica can."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from millpond.cluster.errors import NotFound
from millpond.cluster.rpc import lfs
from millpond.cluster.runtime.response_writer import FileRange
from millpond.node.context import SetContext
from millpond.node.lfs import lookup


async def find(context: SetContext, request: lfs.FindRequest) -> lfs.Found:
    rows = await lookup.find(context, await context.route_check.for_read(request.route), request.oids)
    return lfs.Found({oid: row.size for oid, row in rows.items()})


@asynccontextmanager
async def opened(context: SetContext, request: lfs.DownloadRequest) -> AsyncIterator[FileRange]:
    route = request.route
    async with context.admissions.fetches.slot(route):
        rows = await lookup.find(context, await context.route_check.for_read(route), [request.oid])
        if (row := rows.get(request.oid)) is None:
            raise NotFound(lfs.no_such_object(route.path, request.oid))
        stop = row.size if request.stop is None else min(request.stop, row.size)
        with await lookup.open_object(context, row.file) as stream:
            yield FileRange(stream.fileno(), request.start, max(stop - request.start, 0))
