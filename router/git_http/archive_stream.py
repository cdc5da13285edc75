"""An archive's response, which git cannot mistake for whole if it breaks off."""

from collections.abc import Mapping

from aiohttp import web

from millpond.router.git_http.gzip_keepalive import PaddedStream
from millpond.router.proxy.sink import Pieces


class ArchiveStream(PaddedStream):
    """It holds back the last byte until more follows, so what it has sent never ends between two packets.

    If a response broke off there, git would print the failure, keep half an archive, and exit with status 0.
    """

    def __init__(
        self, request: web.Request, headers: Mapping[str, str], timeout: float | None = None
    ) -> None:
        super().__init__(request, headers, timeout)
        self._held = b""

    async def write(self, pieces: Pieces) -> None:
        if filled := [each for each in pieces if each]:
            last = memoryview(filled.pop())
            held, self._held = self._held, bytes(last[-1:])
            await super().write([held, *filled, last[:-1]])

    async def finish(self, rest: bytes = b"") -> None:
        await super().finish(self._held + rest)
