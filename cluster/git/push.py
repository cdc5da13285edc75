"""The two ends of receive-pack's protocol: the commands that open a push, and the report that closes it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from millpond.cluster.config.settings import in_units
from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.cluster.git import pktline

_BYTES_PER_COMMAND = 200
_MIN_COMMANDS_LIMIT = 16 * 1024 * 1024
MAX_OPTION_BYTES = 64 * 1024

_COMMAND = re.compile(rb"([0-9a-f]{40}|[0-9a-f]{64}) ([0-9a-f]{40}|[0-9a-f]{64}) (.+)", re.DOTALL)


class RefCommand(NamedTuple):
    """Object ids are in hex. None stands for Git's zero id: no such ref."""

    name: bytes
    old: bytes | None
    new: bytes | None


@dataclass(frozen=True)
class PushRequest:
    """All that a client sends before its pack."""

    commands: tuple[RefCommand, ...]
    capabilities: frozenset[bytes]
    options: tuple[bytes, ...]
    id_length: int
    shallow: bool
    receipt: bytes = b""
    """For a write through the API: the value for `PushOutcome.receipt`."""

    @property
    def atomic(self) -> bool:
        return b"atomic" in self.capabilities

    @property
    def has_pack(self) -> bool:
        return any(command.new for command in self.commands)

    def report(self, refusals: Sequence[str | None], *, unpack: str = "ok", notice: str = "") -> bytes:
        """The report for the client, from a reason or None for each command. `notice` shows as `remote:`."""
        status = b""
        if self.capabilities & {b"report-status", b"report-status-v2"}:
            lines = [b"unpack " + _one_line(unpack)]
            for command, reason in zip(self.commands, refusals, strict=True):
                name = command.name
                lines.append(b"ok " + name if reason is None else b"ng %b %b" % (name, _one_line(reason)))
            packets = (pktline.packet(line[: pktline.MAX_PACKET - 5] + b"\n") for line in lines)
            status = b"".join(packets) + pktline.FLUSH
        if b"side-band-64k" not in self.capabilities:
            return status
        shown = notice.encode(errors="replace") + b"\n" if notice else b""
        bands = pktline.sideband(pktline.PROGRESS_BAND, shown) + pktline.sideband(pktline.DATA_BAND, status)
        return bands + pktline.FLUSH

    def refusal(self, reason: str, *, notice: str = "") -> bytes:
        """A report that gives every command the same reason."""
        return self.report([reason] * len(self.commands), notice=notice)


def _one_line(text: str) -> bytes:
    return " ".join(text.split()).encode(errors="replace")


class TooManyRefs(TooLarge):
    capabilities: frozenset[bytes] = frozenset()
    """The client's capabilities, which say how the refusal can be shown to it."""


async def read_push(reader: pktline.PacketReader, max_refs: int) -> PushRequest:
    """Read up to the pack. Before a large push git sends a probe, which has no commands."""
    commands: list[RefCommand] = []
    capabilities: frozenset[bytes] = frozenset()
    id_length = size = 0
    shallow = False
    max_size = max(max_refs * _BYTES_PER_COMMAND, _MIN_COMMANDS_LIMIT)
    while (line := await reader.read()) is not None:
        size += len(line) + 4
        if len(commands) >= max_refs or size > max_size:
            limits = f"{max_refs:,} refs (max_refs_per_push) in {in_units(max_size)} of commands"
            refusal = TooManyRefs(f"one push may have at most {limits}; push in parts")
            refusal.capabilities = capabilities
            raise refusal
        if line.startswith(b"shallow "):
            shallow = True
            continue
        text, nul, offered = line.removesuffix(b"\n").partition(b"\0")
        if nul and not commands:
            capabilities = frozenset(offered.split())
        match = _COMMAND.fullmatch(text)
        id_length = id_length or (len(match[1]) if match else 0)
        if not match or not len(match[1]) == len(match[2]) == id_length:
            raise InvalidRequest(f"expected '<old id> <new id> <ref>' in a push, but got {text[:200]!r}")
        old, new = (oid if oid.strip(b"0") else None for oid in (match[1], match[2]))
        commands.append(RefCommand(match[3], old, new))
    options = await _read_options(reader) if b"push-options" in capabilities else ()
    return PushRequest(tuple(commands), capabilities, options, id_length, shallow)


async def _read_options(reader: pktline.PacketReader) -> tuple[bytes, ...]:
    options, size = [], 0
    while (line := await reader.read()) is not None:
        size += len(line) + 4
        if size > MAX_OPTION_BYTES:
            raise TooLarge(f"push options may take at most {MAX_OPTION_BYTES >> 10} KiB")
        options.append(line.removesuffix(b"\n"))
    return tuple(options)
