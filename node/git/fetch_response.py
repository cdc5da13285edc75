"""Follows the packets of upload-pack's output, to learn why it failed before the client does. Pure."""

import re

from millpond.cluster.git.pktline import ERROR_BAND, PROGRESS_BAND, skip_pack_data
from millpond.node.git.damage_signs import KEPT_MESSAGES

_LENGTH = re.compile(rb"[0-9a-f]{4}")
_HEAD = len(b"0000ERR ")


class FetchResponse:
    """Every byte that was fed has been returned, or is in `rest`."""

    def __init__(self) -> None:
        self.rest = b""
        """Everything from the first error on. Before that, at most the start of a packet."""
        self.has_error = False
        self.messages = b""
        """The end of what pack-objects has written to its stderr, if the client asked for a side band."""
        self._left = 0
        """The bytes of the current packet that are still to come."""
        self._is_message = False
        self._is_bare_pack = False

    @property
    def pack_failed(self) -> bool:
        return self.has_error and self.rest[4] == ERROR_BAND

    def feed(self, chunk: bytes) -> bytes:
        """Return what the client may have now."""
        data = self.rest + chunk if self.rest else chunk
        at = 0
        while at < len(data) and not self.has_error:
            if self._is_bare_pack:
                at = len(data)
            elif self._left:
                size = min(self._left, len(data) - at)
                if self._is_message:
                    self.messages = (self.messages + data[at : at + size])[-KEPT_MESSAGES:]
                at, self._left = at + size, self._left - size
            elif (beyond := skip_pack_data(data, at)) > at:
                at = beyond
            elif (size := self._begin_packet(data[at : at + _HEAD])) < 0:
                break
            else:
                at += size
        self.rest = data[at:]
        return data[:at]

    def _begin_packet(self, head: bytes) -> int:
        """Return how many bytes this has used, or -1 if it takes more to tell what the packet is."""
        if len(head) < 4:
            return -1
        if not _LENGTH.match(head):
            self._is_bare_pack = True
            return 0
        if (length := int(head[:4], 16)) <= 4:
            return 4
        if len(head) < min(length, _HEAD):
            return -1
        if head[4] == ERROR_BAND or head[4:length] == b"ERR ":
            self.has_error = True
            return 0
        self._left, self._is_message = length - 5, head[4] == PROGRESS_BAND
        return 5
