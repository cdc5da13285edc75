"""Checks packs and refs from outside as strictly as a push's, in a scratch repository."""

import os
import re
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import refnames
from millpond.cluster.git.push import RefCommand
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state import rejections
from millpond.cluster.state.export import Objects
from millpond.cluster.state.records import File, ObjectFormat, Pack
from millpond.node.git import fault_check, promisor
from millpond.node.git.command import Git, GitFailed
from millpond.node.git.fault_check import FoundFaults
from millpond.node.git.ids import Ids
from millpond.node.git.packs import NewPack
from millpond.node.git.promisor import PromisedBlobs
from millpond.node.git.quarantine import BadPack, Quarantine, Tip
from millpond.node.git.refs import RefTable
from millpond.node.storage import disk
from millpond.node.writes.ref_plan import RefPlan, refusals_in


class PackValidation:
    """Each call sees what the earlier ones added. A pool must be complete by itself, so add it first.

    `add` only collects the acceptable faults. Whether they are accepted is for `require_no_new_faults`.
    """

    def __init__(
        self, git: Git, object_format: ObjectFormat, paths: Mapping[File, Path], is_partial: bool, view: Path
    ) -> None:
        self._git = git
        self._view = view
        self._format = object_format
        self._paths = paths
        self._is_partial = is_partial
        self._added: list[NewPack] = []
        self.faults = FoundFaults()

    async def add(self, objects: Objects, checked: Container[Pack] = ()) -> None:
        if sum(pack.bitmap is not None for pack in objects.packs) > 1:
            raise InvalidRequest("at most one pack can have a bitmap")
        linked = await blocking(lambda: [self._link(pack) for pack in objects.packs])
        self._added += linked
        unchecked = [new for new in linked if new.pack not in checked]
        stand_ins = await self._stand_in_for_promised() if unchecked and self._is_partial else ()
        for new in unchecked:
            quarantine = self.quarantine()
            quarantine.received, quarantine.faults, quarantine.accept_faults = new, self.faults, True
            try:
                await quarantine.check_again(self._view)
            except (BadPack, GitFailed) as error:
                if isinstance(error, GitFailed) and error.killed:
                    raise
                raise InvalidRequest(f"pack {new.pack.name} is refused: {error}") from None
        for path in stand_ins:
            await blocking(disk.remove, path)

    async def require_no_new_faults(self, stored: Callable[[], AbstractAsyncContextManager[Path]]) -> None:
        """`stored` opens a view of what the repository or its pool had before."""
        # A promised blob arrives without the tree that makes it a .gitmodules, and so was stored unchecked.
        faults = [each for each in self.faults.all if not (self._is_partial and each.is_in_file)]
        if not self.faults.is_complete:
            faults = self.faults.all
        elif faults:
            async with stored() as view:
                faults = await fault_check.not_yet_accepted(
                    self._git, faults, self._added, self._format, stored=view, whole=self._view
                )
        if faults:
            raise InvalidRequest(fault_check.refusal(faults))

    async def read_refs(self, packed_refs: File, head: bytes) -> tuple[list[RefCommand], dict[bytes, Tip]]:
        """The commands that create these refs, and what they point at."""
        commands = await blocking(creations, self._paths[packed_refs], head)
        tips = await self.quarantine().find_tips(self._view, {each.new for each in commands if each.new})
        return commands, tips

    def quarantine(self) -> Quarantine:
        """A quarantine with no folder of its own, which sees only the view."""
        return Quarantine(self._git, self._view / "no-quarantine", self._format)

    async def _stand_in_for_promised(self) -> Sequence[Path]:
        promised = await blocking(lambda: Ids(PromisedBlobs(self._view.glob("*/pack/*.promisor"))))
        absent = await promisor.absent_among(self._git, self._view, promised)
        return await blocking(promisor.write_stand_ins, self._view / "objects/pack", absent, self._format)

    def _link(self, pack: Pack) -> NewPack:
        # Packs are told apart by name, so a false one could hide another pack.
        width = 20 if self._format == "sha1" else 32
        with self._paths[pack.data].open("rb") as stream:
            stream.seek(max(0, stream.seek(0, os.SEEK_END) - width))
            if pack.data.size < width or stream.read().hex() != pack.name:
                raise InvalidRequest(
                    f"file {pack.data.digest} is not a {self._format} pack of the name that is listed"
                )
        files = {"pack": pack.data, "idx": pack.index}
        if pack.promisor:
            if not (self._is_partial and promisor.is_well_formed(self._paths[pack.promisor], self._format)):
                raise InvalidRequest(f"pack {pack.name} has promises that are malformed, or have no origin")
            files["promisor"] = pack.promisor
        sources = {}
        for suffix, file in files.items():
            sources[file] = self._view / f"objects/pack/pack-{pack.name}.{suffix}"
            disk.remove(sources[file])
            disk.link(self._paths[file], sources[file])
        return NewPack(pack, sources)


def creations(packed_refs: Path, head: bytes) -> list[RefCommand]:
    """The commands that create these refs. It blocks."""
    if not head.startswith(refnames.BRANCHES) or refnames.fault_in(head):
        raise InvalidRequest(f"'{refnames.printable(head)}' cannot be the default branch")
    data = packed_refs.read_bytes()
    commands = [RefCommand(name, None, ref.oid) for name, ref in RefTable.parse(data).under()]
    if len(commands) != len(re.findall(rb"^[^#^]", data, re.MULTILINE)):
        raise InvalidRequest("the refs are not in the format of packed-refs, with each name once")
    return commands


def require_all_accepted(commands: Sequence[RefCommand], plan: RefPlan) -> None:
    for command, reason in zip(commands, refusals_in(plan.outcome, len(commands)), strict=True):
        if reason:
            reason = rejections.without_mention_of_a_push(reason)
            raise InvalidRequest(f"{refnames.printable(command.name)} is refused: {reason}")
