"""Fills an intake from an origin, as a client would from its own files."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import msgspec

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.gates import gate
from millpond.cluster.git.refnames import BRANCHES, branch_ref
from millpond.cluster.rpc.imports import MOST_LEFT_OUT, Download, Outcome
from millpond.cluster.secret import ClusterSecret
from millpond.cluster.state.contents import Consignment, Objects
from millpond.cluster.state.records import File, Tracking
from millpond.cluster.threads import blocking
from millpond.node.access import Access
from millpond.node.backup.holds import Hold, Holds
from millpond.node.chores import Meter
from millpond.node.git import layout
from millpond.node.git.command import Git
from millpond.node.imports import origin
from millpond.node.imports.fetching import Fetch
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Scratch


@dataclass(frozen=True)
class Downloader:
    node: str
    git: Git
    scratch: Scratch
    secret: ClusterSecret
    access: Access
    holds: Holds

    async def download(self, wish: Download, meter: Meter) -> Outcome:
        meter.step = f"calling {wish.origin.url}"
        with self.holds.use(wish.hold) as hold:
            async with (
                self.scratch.folder("work") as view,
                origin.connect(wish.origin, self.secret) as client,
            ):
                await blocking(layout.make_scratch_repository, view, client.object_format)
                fetch = Fetch(self.git, self.access, client, wish.origin.filter, wish.limits, meter)
                source, packs = await fetch.into(view)
                await blocking(
                    _keep, hold, {file: path for new in packs for file, path in new.sources.items()}
                )
            await gate("downloaded", self.node)
            head = source.head if wish.default_branch is None else branch_ref(wish.default_branch)
            if not source.refs.get(head) and next(source.refs.under(BRANCHES), None):
                raise InvalidRequest(f"the origin has no branch '{wish.default_branch}'")
            refs = await blocking(lambda: _write(hold, source.refs.packed()))
            objects = Objects(tuple(new.pack for new in packs), tracking=Tracking(source.head, refs))
            hold.checked.update(objects.packs)
            return Outcome(
                left_out=tuple(source.left_out[:MOST_LEFT_OUT]),
                consignment=await blocking(
                    _write, hold, msgspec.json.encode(Consignment(head, refs, objects))
                ),
                object_format=client.object_format,
            )


def _keep(hold: Hold, sources: Mapping[File, Path]) -> None:
    for file, path in sources.items():
        path.replace(hold.path(file))


def _write(hold: Hold, data: bytes) -> File:
    file = disk.identify(data)
    disk.write(hold.path(file), data)
    return file
