"""Protocol 0's fetch for a client that keeps its connection, over nodes that remember nothing. Pure.

Each round becomes one stateless request: the client's wants again, the haves that were found to be common,
and the new haves. The node always answers as for `multi_ack_detailed`. Its answer is then cut down to what is
news to the client, in the form that the client asked for.
"""

import re
from typing import Literal

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import pktline

MAX_ROUNDS, MAX_HAVES = 256, 16_384
"""Beyond these, haves are answered as unknown without asking a node. The client gets a larger pack."""

_HAVE = re.compile(rb"have ([0-9a-f]{40}|[0-9a-f]{64})\n?")
_ACK_MODES = (b"multi_ack_detailed", b"multi_ack")
_NAK, _DONE = pktline.packet(b"NAK\n"), pktline.packet(b"done\n")

RoundEnd = Literal["flush", "done"]


class Negotiation:
    """`_common` has the ids that the client has been told are common, in order."""

    def __init__(self) -> None:
        self._has_wants = False
        self._ack_mode: bytes | None = None
        self.deepens = False
        """The client waits for a list of shallow commits, which a node repeats in each of its answers."""
        self._common: dict[bytes, None] = {}
        self._haves: dict[bytes, None] = {}
        """Of this round, less those that have been answered."""
        self._rounds = self._haves_seen = 0
        self._in_shallow_list = False
        self.is_passing = False
        """The rest of this answer is for the client as it is."""

    def rewrite_want(self, packet: bytes) -> bytes:
        """For each packet of the client's first section."""
        self.deepens |= packet.startswith((b"deepen ", b"deepen-since ", b"deepen-not "), 4) and (
            packet[4:].strip() != b"deepen 0"
        )
        if self._has_wants or not packet.startswith(b"want ", 4):
            return packet
        self._has_wants, words = True, packet[4:].split()
        self._ack_mode = next((mode for mode in _ACK_MODES if mode in words), None)
        kept = [word for word in words if word not in (*_ACK_MODES, b"no-done")]
        if len(line := b" ".join([*kept, b"multi_ack_detailed\n"])) > pktline.MAX_PACKET - 4:
            raise InvalidRequest("the fetch has too many capabilities")
        return pktline.packet(line)

    def note(self, packet: bytes) -> RoundEnd | None:
        """For each later packet."""
        if packet == pktline.FLUSH:
            return "flush"
        if packet[4:] in (b"done", b"done\n"):
            return "done"
        if not (have := _HAVE.fullmatch(packet, 4)):
            raise InvalidRequest(f"expected 'have <id>' or 'done' in a fetch, but got {packet[4:104]!r}")
        self._haves_seen += 1
        if self._rounds < MAX_ROUNDS and self._haves_seen <= MAX_HAVES:
            self._haves[have[1]] = None
        return None

    def needs_node(self, end: RoundEnd) -> bool:
        return end == "done" or bool(self._haves)

    def request(self, end: RoundEnd) -> bytes:
        """What follows the first section. The answer must then go through `rewrite_answer`."""
        self._rounds += 1
        self._in_shallow_list, self.is_passing = self.deepens, False
        haves = (pktline.packet(b"have %b\n" % oid) for oid in self._common | self._haves)
        return b"".join(haves) + (_DONE if end == "done" else pktline.FLUSH)

    def rewrite_answer(self, packet: bytes) -> bytes:
        if self._in_shallow_list and not packet.startswith(b"ERR ", 4):
            self._in_shallow_list = packet != pktline.FLUSH
            return b""
        match packet[4:].split():
            case [b"ACK", oid, status]:
                return self._acknowledged(oid, status)
            case [b"NAK"] | [b"ACK", _]:
                self.is_passing = True
                return self.end_of_round(packet)
        self.is_passing = True
        return packet

    def end_of_round(self, last: bytes = _NAK) -> bytes:
        """Without `multi_ack`, a client hears nothing more once it has had its one ACK."""
        self._haves = {}
        return last if self._ack_mode or not self._common else b""

    def _acknowledged(self, oid: bytes, status: bytes) -> bytes:
        is_news, is_first = oid in self._haves, not self._common
        self._haves.pop(oid, None)
        if status == b"common":
            self._common[oid] = None
        if self._ack_mode == b"multi_ack_detailed":
            return pktline.packet(b"ACK %b %b\n" % (oid, status)) if is_news or status == b"ready" else b""
        if self._ack_mode:
            return pktline.packet(b"ACK %b continue\n" % oid) if is_news else b""
        return pktline.packet(b"ACK %b\n" % oid) if is_first and status == b"common" else b""


class Advertisement:
    """Takes out what is for HTTP alone."""

    def __init__(self) -> None:
        self.is_passing = False

    def rewrite_answer(self, packet: bytes) -> bytes:
        if packet == pktline.FLUSH or packet.startswith(b"# service=", 4):
            return b""
        self.is_passing = True
        ref, nul, capabilities = packet[4:].partition(b"\0")
        return pktline.packet(ref + nul + capabilities.replace(b" no-done ", b" "))
