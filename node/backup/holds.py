"""Scratch folders of files by digest, kept for a caller that is taking them out or bringing them in."""

import re
import secrets
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.state.records import File, Pack
from millpond.cluster.threads import blocking
from millpond.node.storage import disk
from millpond.node.storage.data_dir import Scratch

LEASE = 600.0


@dataclass
class Hold:
    id: str
    folder: Path
    users: int = 0
    used_at: float = field(default_factory=time.monotonic)
    is_released: bool = False
    checked: set[Pack] = field(default_factory=set)
    """Those that this node has fetched itself, and found sound with no other pack at hand."""

    def path(self, file: File) -> Path:
        if not re.fullmatch(r"[0-9a-f]{64}", file.digest):
            raise InvalidRequest("a file is named by its SHA-256, in 64 lower-case hex digits")
        return self.folder / file.digest


class Holds:
    """A hold ends when it is released, when it has not been used for `LEASE`, or with the node."""

    def __init__(self, scratch: Scratch, purpose: str) -> None:
        self._scratch, self._purpose = scratch, purpose
        self._holds: dict[str, Hold] = {}

    @asynccontextmanager
    async def begin(self) -> AsyncIterator[Hold]:
        """It outlasts the block, unless that fails."""
        hold = Hold(secrets.token_hex(16), self._scratch.name(self._purpose))
        self._holds[hold.id] = hold
        try:
            with self.use(hold.id):
                await blocking(hold.folder.mkdir)
                yield hold
        except BaseException:
            hold.is_released = True
            raise

    @contextmanager
    def use(self, hold_id: str) -> Iterator[Hold]:
        hold = self._holds.get(hold_id)
        if hold is None or hold.is_released:
            raise NotFound(f"the {self._purpose} has ended, or its node has restarted; begin another")
        hold.users += 1
        try:
            yield hold
        finally:
            hold.users -= 1
            hold.used_at = time.monotonic()

    def checked_in(self, hold_id: str) -> set[Pack]:
        return self._holds[hold_id].checked if hold_id in self._holds else set()

    def locate(self, file: File) -> Path | None:
        for hold in self._holds.values():
            if hold.path(file).exists():
                hold.used_at = time.monotonic()
                return hold.path(file)
        return None

    def release(self, hold_id: str) -> None:
        if hold := self._holds.get(hold_id):
            hold.is_released = True

    async def drop_ended(self, *, everything: bool = False) -> None:
        for hold in list(self._holds.values()):
            is_over = hold.is_released or time.monotonic() - hold.used_at > LEASE
            if everything or (is_over and not hold.users):
                self._holds.pop(hold.id, None)
                with suppress(OSError):
                    await blocking(disk.remove, hold.folder)
