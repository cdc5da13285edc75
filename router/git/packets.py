"""Finds the places in Git's requests and responses where a keepalive is allowed."""

from contextlib import suppress
from itertools import islice, takewhile

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import pktline
from millpond.router.proxy.sink import Pieces

_MAX_HEADER_LINES = 16
"""Git puts the command first, or nearly. In protocol 0, thousands of wants can come before a flush."""
_BANDS = (pktline.DATA_BAND, pktline.PROGRESS_BAND)
_SECTIONS_BEFORE_THE_PACK = (b"deepen", b"shallow ", b"want-ref ", b"packfile-uris ", b"sideband-all")


class WholePackets:
    """Cuts a stream between packets, holding back the one that has not all arrived. It copies no data."""

    def __init__(self) -> None:
        self.in_sideband = False
        """The last packet that it let through was data or progress, so another such may follow."""
        self._held: list[bytes | memoryview] = []
        self._length, self._left = b"", 0
        self._first_byte: int | None = None
        self._is_bare_pack = False

    def take(self, pieces: Pieces) -> list[bytes | memoryview]:
        whole: list[bytes | memoryview] = []
        for piece in (memoryview(each) for each in pieces):
            if end := self._last_boundary(piece):
                whole += [*self._held, piece[:end]]
                self._held = []
            if end < len(piece):
                self._held.append(piece[end:])
        return whole

    def rest(self) -> bytes:
        return b"".join(self._held)

    def _last_boundary(self, piece: memoryview) -> int:
        at, end, size = 0, 0, len(piece)
        while at < size and not self._is_bare_pack:
            if not (self._left or self._length) and (beyond := pktline.skip_pack_data(piece, at)) > at:
                at = end = beyond
                self.in_sideband = True
                continue
            if self._left:
                if self._first_byte is None:
                    self._first_byte = piece[at]
                step = min(self._left, size - at)
                self._left -= step
            else:
                step = min(4 - len(self._length), size - at)
                self._length += piece[at : at + step]
                if len(self._length) < 4:
                    break
                self._begin_packet()
            at += step
            if not self._left:
                end, self.in_sideband = at, self._first_byte in _BANDS
        return size if self._is_bare_pack else end

    def _begin_packet(self) -> None:
        try:
            self._left = max(int(self._length, 16) - 4, 0)
        except ValueError:
            # A client that asked for no side band gets the pack without framing.
            self._is_bare_pack = True
        self._length, self._first_byte = b"", None


def asks_for_refs(request: bytes) -> bool:
    """Whether this request to upload-pack is protocol v2's ls-refs."""
    with suppress(InvalidRequest):
        for line in takewhile(bool, islice(pktline.split(request), _MAX_HEADER_LINES)):
            if line in (b"command=ls-refs", b"command=ls-refs\n"):
                return True
    return False


def packet_before_pack(request: bytes) -> bytes | None:
    """The one packet that comes before the side band in the response to this fetch, if that is certain."""
    try:
        lines = [line.removesuffix(b"\n") for line in pktline.split(request) if line]
    except InvalidRequest:
        return None
    wants = [line for line in lines if line.startswith(b"want ")]
    if not wants or b"done" not in lines or any(line.startswith(_SECTIONS_BEFORE_THE_PACK) for line in lines):
        return None
    if b"command=fetch" in lines:
        return pktline.packet(b"packfile\n")
    has_sideband = not {b"side-band", b"side-band-64k"}.isdisjoint(wants[0].split())
    has_haves = any(line.startswith(b"have ") for line in lines)
    return pktline.packet(b"NAK\n") if has_sideband and not has_haves else None


async def push_has_sideband(reader: pktline.PacketReader) -> bool:
    line = await reader.read()
    while line and line.startswith(b"shallow "):
        line = await reader.read()
    return b"side-band-64k" in (line or b"").partition(b"\0")[2].split()
