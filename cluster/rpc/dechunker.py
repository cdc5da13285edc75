"""Reads a long chunked response over TLS with two copies fewer than aiohttp makes.

uvloop would decrypt each record into an object of its own and join them, and aiohttp's parser would copy the
body out of that. Here uvloop decrypts into one buffer, and the response's reader gets views of it.
"""

import asyncio
import re
from typing import cast

from aiohttp import ClientRequest, ClientResponse, StreamReader
from aiohttp.connector import Connection

_TLS_RECORD = 16 * 1024
_LONGEST_HEAD = 8 * 1024
_CRLF = b"\r\n"
_SIZE_LINE = re.compile(rb"([1-9a-f][0-9a-f]{0,7})\r\n")
_LONGEST_FRAMING = len(b"\r\nffffffff\r\n")


class Request(ClientRequest):
    """A session's `request_class`. It adds the dechunker before a byte of the response can have come."""

    async def send(self, conn: Connection) -> ClientResponse:
        if conn.transport and conn.transport.get_extra_info("sslcontext"):
            conn.transport.set_protocol(Dechunker(conn.transport))
        return await super().send(conn)


def allow_views(response: ClientResponse) -> None:
    """From now on, the response's `content` may give a memoryview where its type says bytes."""
    transport = response.connection.transport if response.connection else None
    if transport and isinstance(protocol := transport.get_protocol(), Dechunker):
        protocol.reader = response.content


class Dechunker(asyncio.BufferedProtocol):
    """Stands in for aiohttp's protocol, for as long as one response consists of plain chunks.

    It refuses nothing. At the last chunk, or at anything unusual, it hands the connection back to aiohttp,
    whose parser is then where it would have been without it. So aiohttp decides whether a response is whole.
    """

    def __init__(self, transport: asyncio.Transport) -> None:
        self.reader: StreamReader | None = None
        self._transport: asyncio.Transport | None = transport
        self._aiohttp = cast(asyncio.Protocol, transport.get_protocol())
        self._buffer = memoryview(b"")
        self._has_head = False
        self._framing = b""
        """What has come so far of the bytes between two chunks' data."""
        self._left = 0
        """Of the current chunk's data."""
        self._passed_on = 0

    def get_buffer(self, sizehint: int) -> memoryview:
        # The hint leaves out the start of a record, which OpenSSL holds. What did not fit could be lost.
        self._buffer = memoryview(bytearray(sizehint + _TLS_RECORD))
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        data, self._buffer = self._buffer[:nbytes], memoryview(b"")
        if not self._has_head:
            if not (head := _head_of_plain_chunks(data)):
                return self._hand_back(data)
            self._aiohttp.data_received(head)
            self._has_head, data = True, data[len(head) :]
        while data:
            if self._left:
                piece, data = data[: self._left], data[self._left :]
                self._left -= len(piece)
                self._pass_on(piece)
                continue
            framing, ending = self._framing + data[:_LONGEST_FRAMING], self._end_of_data
            if framing.startswith(ending) and (size := _SIZE_LINE.match(framing, len(ending))):
                data = data[size.end() - len(self._framing) :]
                self._left, self._framing = int(size[1], 16), b""
            elif len(framing) < _LONGEST_FRAMING and b"\n" not in framing[len(ending) :]:
                self._framing = framing
                break
            else:
                return self._hand_back(data)
        return None

    def eof_received(self) -> bool | None:
        return self._aiohttp.eof_received()

    def connection_lost(self, exc: Exception | None) -> None:
        self._let_go()
        self._aiohttp.connection_lost(exc)

    def pause_writing(self) -> None:
        self._aiohttp.pause_writing()

    def resume_writing(self) -> None:
        self._aiohttp.resume_writing()

    @property
    def _end_of_data(self) -> bytes:
        """What both the connection and aiohttp's parser have next, before a chunk's size."""
        return _CRLF if self._passed_on else b""

    def _pass_on(self, piece: memoryview) -> None:
        # A paused parser holds bytes back, and the reader must not get later ones before them.
        if self.reader and 0 < self._passed_on == self.reader.total_bytes:
            self.reader.feed_data(cast(bytes, piece))
        else:
            self._aiohttp.data_received(b"%b%x\r\n" % (self._end_of_data, len(piece)) + piece)
        self._passed_on += len(piece)

    def _hand_back(self, data: memoryview) -> None:
        assert self._transport is not None
        self._transport.set_protocol(self._aiohttp)
        self._let_go()
        self._aiohttp.data_received(self._framing + data)

    def _let_go(self) -> None:
        """uvloop keeps this object's methods, and that cycle would keep a closed connection's buffers."""
        self._transport = self.reader = None


def _head_of_plain_chunks(data: memoryview) -> bytes | None:
    head, end, _ = bytes(data[:_LONGEST_HEAD]).partition(_CRLF * 2)
    status, *headers = head.lower().split(_CRLF)
    about_the_body = [
        each for each in headers if each.startswith((b"transfer-encoding", b"content-encoding"))
    ]
    is_plain = status.startswith(b"http/1.1 200 ") and about_the_body == [b"transfer-encoding: chunked"]
    return head + end if end and is_plain else None
