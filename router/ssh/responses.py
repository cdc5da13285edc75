"""SSH's `ByteSink`: one of the responses in a session."""

from contextlib import suppress
from typing import Protocol

from millpond.cluster.git import pktline
from millpond.router.proxy.sink import Pieces


class Output(Protocol):
    is_closed: bool

    async def write(self, pieces: Pieces) -> None: ...


class Rewriter(Protocol):
    """Gets the first packets of a response, until it `is_passing`."""

    is_passing: bool

    def rewrite_answer(self, packet: bytes) -> bytes: ...


class Response:
    """Its end leaves the session open. After `abort`, the session must end with a failure."""

    def __init__(self, output: Output, rewriter: Rewriter | None = None) -> None:
        self._output, self._rewriter = output, rewriter
        self._held = b""
        self.has_begun = self.is_aborted = False

    @property
    def is_closed(self) -> bool:
        return self._output.is_closed

    async def write(self, pieces: Pieces) -> None:
        self.has_begun |= any(pieces)
        if self._rewriter and not self._rewriter.is_passing:
            pieces = self._rewritten(self._rewriter, b"".join([self._held, *pieces]))
        await self._output.write(pieces)

    async def finish(self, rest: bytes = b"") -> None:
        with suppress(ConnectionError):
            await self.write([rest])

    def abort(self) -> None:
        self.is_aborted = True

    def _rewritten(self, rewriter: Rewriter, data: bytes) -> Pieces:
        pieces, at = list[bytes](), 0
        while not rewriter.is_passing and at + 4 <= len(data):
            if (end := at + max(pktline.packet_length(data[at : at + 4]), 4)) > len(data):
                break
            pieces.append(rewriter.rewrite_answer(data[at:end]))
            at = end
        self._held = b"" if rewriter.is_passing else data[at:]
        return [*pieces, memoryview(data)[at:]] if rewriter.is_passing else pieces
