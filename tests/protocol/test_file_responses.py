"""A file's range as the body of a response."""

import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from millpond.cluster.runtime.response_writer import FileRange, ResponseWriter

DATA = b"0123456789"


@pytest.mark.parametrize("offset", [0, 4, 10, 15])
async def test_a_download_that_resumes_at_or_past_the_end_gets_an_empty_body(tmp_path, offset):
    (path := tmp_path / "file").write_bytes(DATA)

    async def send(request):
        response = web.StreamResponse()
        with path.open("rb") as stream:
            file_range = FileRange(stream.fileno(), offset, len(DATA) - offset)
            await ResponseWriter(request, response, 10).send_file(file_range)
        return response

    (app := web.Application()).router.add_get("/", send)
    async with TestClient(TestServer(app)) as client:
        assert await (await client.get("/")).read() == DATA[offset:]


async def test_many_readers_get_smaller_pieces_while_they_last(tmp_path):
    (path := tmp_path / "file").write_bytes(data := bytes(range(256)) * 8192)
    with path.open("rb") as stream:
        whole = FileRange(stream.fileno(), 0, len(data))
        crowd = [whole.read() for _ in range(200)]
        sizes = [len(await anext(each)) for each in crowd]
        assert sizes[-1] < sizes[0] / 10
        assert b"".join([piece async for piece in whole.read()]) == data
        for each in crowd:
            await each.aclose()
        assert max([len(piece) async for piece in whole.read()]) == sizes[0]
