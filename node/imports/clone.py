"""The first download of an import by URL. It fills an intake, as a client's upload would."""

from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path

import msgspec

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git.refnames import BRANCHES, branch_ref
from millpond.cluster.rpc.imports import Download, Outcome
from millpond.cluster.runtime.failpoints import failpoint
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.export import Objects, RepositoryExport
from millpond.cluster.state.records import File, Tracking
from millpond.node.context import SetContext
from millpond.node.git import http_client, layout
from millpond.node.git.lfs_search import PointerSearch
from millpond.node.imports import lfs_notes, notes
from millpond.node.imports.fetch import Fetch
from millpond.node.imports.left_out import within_limit
from millpond.node.imports.lfs_fetch import LfsFetch
from millpond.node.imports.long_operations import ProgressMeter
from millpond.node.storage import disk
from millpond.node.storage.leases import FileLease, FileLeases


class Cloner:
    """It marks its packs as checked in the lease, so that the install need not check them again."""

    def __init__(self, context: SetContext, leases: FileLeases) -> None:
        self._context = context
        self._node = context.node
        self._git = context.git
        self._scratch = context.scratch
        self._secret = context.secret
        self._timeouts = context.origin_timeouts
        self._space_check = context.space_check
        self._leases = leases

    async def download(self, request: Download, meter: ProgressMeter) -> Outcome:
        meter.step = f"calling {request.origin.url}"
        with self._leases.use(request.lease) as lease:
            async with (
                self._scratch.folder("work") as view,
                http_client.connect(request.origin, self._secret, self._timeouts) as client,
            ):
                await blocking(layout.make_scratch_repository, view, client.object_format)
                fetch = Fetch(
                    self._git,
                    self._space_check,
                    client,
                    request.origin.filter,
                    request.limits,
                    meter,
                    request.accept_faults,
                )
                source, packs = await fetch.into(view)
                fetched = await fetch.ids_in(packs)
                remarks = await notes.on_fetch(fetch, source, fetched)
                pointers = await PointerSearch(self._git, view).among(fetched)
                lfs = await LfsFetch(self._context, lease.folder, meter, request.max_lfs_size).bring(
                    lambda: nullcontext(client), pointers.all, request.blocked
                )
                keeps_origin = request.is_mirror or request.origin.filter
                command = lfs_notes.sync_command(request.path, None if keeps_origin else request.origin)
                remarks += await lfs_notes.on_fetch(self._git, view, source.tip, lfs, command)
                remarks += await lfs_notes.on_filter(self._git, source, request.origin.filter)
                await blocking(
                    _keep, lease, {file: path for new in packs for file, path in new.sources.items()}
                )
            await failpoint("downloaded", self._node)
            head = source.head if request.default_branch is None else branch_ref(request.default_branch)
            if not source.refs.get(head) and next(source.refs.under(BRANCHES), None):
                raise InvalidRequest(f"the origin has no branch '{request.default_branch}'")
            refs = await blocking(lambda: _write(lease, source.refs.packed()))
            for data in lfs.index_files.values():
                await blocking(_write, lease, data)
            objects = Objects(
                tuple(new.pack for new in packs), tracking=Tracking(source.head, refs), lfs=lfs.indexes
            )
            lease.checked.update(objects.packs)
            return Outcome(
                left_out=within_limit(source.left_out),
                export=await blocking(
                    _write, lease, msgspec.json.encode(RepositoryExport(head, refs, objects))
                ),
                object_format=client.object_format,
                faults=notes.listed(fetch.faults),
                notes=tuple(remarks),
                knows_lfs=True,
            )


def _keep(lease: FileLease, sources: Mapping[File, Path]) -> None:
    for file, path in sources.items():
        path.replace(lease.path(file))


def _write(lease: FileLease, data: bytes) -> File:
    file = disk.identify(data)
    disk.write(lease.path(file), data)
    return file
