"""Leased scratch folders, which keep the files of a capture or an intake under their digests."""

import re
import secrets
import time
from collections.abc import AsyncIterator, Collection, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.runtime.threads import blocking
from millpond.cluster.state.records import File, Pack
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Scratch

LEASE = 600.0


@dataclass
class FileLease:
    """While it has `users`, its folder is deleted only if the set stops."""

    id: str
    folder: Path
    users: int = 0
    used_at: float = field(default_factory=time.monotonic)
    is_released: bool = False
    checked: set[Pack] = field(default_factory=set)
    """The packs that this node has fetched itself, and found sound with no other pack at hand."""
    lfs: set[File] = field(default_factory=set)
    """The LFS indexes among a capture's files."""

    def path(self, file: File) -> Path:
        if not re.fullmatch(r"[0-9a-f]{64}", file.digest):
            raise InvalidRequest("a file is named by its SHA-256, in 64 lower-case hex digits")
        return self.folder / file.digest


class FileLeases:
    """A lease ends when it is released, when it has not been used for `LEASE` seconds, or with the node."""

    def __init__(self, scratch: Scratch, purpose: str) -> None:
        self._scratch = scratch
        self._purpose = purpose
        self._leases: dict[str, FileLease] = {}

    @asynccontextmanager
    async def begin(self) -> AsyncIterator[FileLease]:
        """The lease outlasts the block, unless the block fails."""
        lease = FileLease(secrets.token_hex(16), self._scratch.name(self._purpose))
        self._leases[lease.id] = lease
        try:
            with self.use(lease.id):
                await blocking(lease.folder.mkdir)
                yield lease
        except BaseException:
            lease.is_released = True
            raise

    @contextmanager
    def use(self, lease_id: str) -> Iterator[FileLease]:
        lease = self._leases.get(lease_id)
        if lease is None or lease.is_released:
            raise NotFound(f"the {self._purpose} has ended, or its node has restarted; begin another")
        lease.users += 1
        try:
            yield lease
        finally:
            lease.users -= 1
            lease.used_at = time.monotonic()

    def is_open(self, lease_id: str) -> bool:
        return lease_id in self._leases and not self._leases[lease_id].is_released

    def checked_in(self, lease_id: str) -> set[Pack]:
        return self._leases[lease_id].checked if lease_id in self._leases else set()

    def locate(self, file: File) -> Path | None:
        for lease in self._leases.values():
            if lease.path(file).exists():
                lease.used_at = time.monotonic()
                return lease.path(file)
        return None

    def release(self, lease_id: str) -> None:
        if lease := self._leases.get(lease_id):
            lease.is_released = True

    def release_those_with(self, paths: Collection[Path]) -> None:
        folders = {path.parent for path in paths}
        for lease in self._leases.values():
            lease.is_released |= lease.folder in folders

    async def drop_ended(self, *, everything: bool = False) -> None:
        for lease in list(self._leases.values()):
            is_over = lease.is_released or time.monotonic() - lease.used_at > LEASE
            if everything or (is_over and not lease.users):
                self._leases.pop(lease.id, None)
                with suppress(OSError):
                    await blocking(disk.remove, lease.folder)
