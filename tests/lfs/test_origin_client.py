"""A node's downloads from an origin's LFS server, without a cluster around it."""

import os
import tempfile
from itertools import count, repeat
from pathlib import Path

import pytest

from millpond.cluster.errors import StorageFull
from millpond.node.git.lfs_pointers import Pointer
from millpond.node.git.origin import lfs_client, redirects
from millpond.node.git.origin.lfs_client import Lacking
from tests.harness.lfs import oid_of
from tests.harness.mock_lfs import MockLfs, as_json
from tests.harness.origin import Response
from tests.imports.fetching import Fetcher, text

DATA = os.urandom(300_000)
OID = oid_of(DATA)
POINTER = Pointer(OID, len(DATA))


@pytest.fixture
def server(new_origin, monkeypatch):
    monkeypatch.setattr(lfs_client, "_PAUSES", [0] * 5)
    server = MockLfs(new_origin(), new_origin())
    server.origin.credentials, server.objects[OID] = "me:s3cret", DATA
    return server


@pytest.fixture
def download(server, tmp_path):
    """Returns what is lacking, after checking that the folder has the other objects and nothing else."""

    async def run(*pointers, url=None, watch=lambda chunks, _: chunks):
        folder, results = Path(tempfile.mkdtemp(dir=tmp_path)), {}
        try:
            async with Fetcher(tmp_path).connect(url or server.origin.url_with("me:s3cret")) as client:
                await client.lfs().download(pointers or [POINTER], folder, watch, results.__setitem__)
        finally:
            arrived = {each.oid: each.oid for each, lacking in results.items() if not lacking}
            assert {file.name: oid_of(file.read_bytes()) for file in folder.iterdir()} == arrived
        assert results.keys() == set(pointers or [POINTER])
        return [lacking for lacking in results.values() if lacking]

    return run


def at_first(*responses):
    rest = list(responses)
    return lambda request, backend: rest.pop(0) if rest else backend(request)


async def test_storage_gets_the_links_headers_and_neither_credentials_nor_cookies(server, download):
    server.on_batch = lambda request, backend: backend(request)._replace(
        headers={"Set-Cookie": "me=1; Path=/"}
    )
    assert await download() == []
    ((path, headers, _),) = server.storage.requests
    assert path.endswith(server.SIGNATURE) and headers["X-Token"] == server.TOKEN
    assert "Authorization" not in headers and "Cookie" not in headers


@pytest.mark.parametrize("header", [None, {"Authorization": "Basic bWU6czNjcmV0"}])
async def test_credentials_reach_a_link_on_the_origin_and_do_not_follow_its_redirect(
    server, download, header
):
    server.action_for = lambda oid: {"href": f"{server.origin.url}/info/lfs/{oid}", "header": header}
    server.on_download = at_first(Response(307, {"Location": f"{server.storage.url}/{OID}"}))
    assert await download() == []
    ((_, headers, _),) = server.storage.requests
    assert "Authorization" not in headers


async def test_a_link_from_a_public_address_to_a_private_one_is_not_followed(server, download, monkeypatch):
    server.action_for = lambda oid: {"href": f"{server.storage.url.replace('127.0.0.1', 'localhost')}/{oid}"}
    # Both are on loopback, so the origin's address is made to count as public.
    check = redirects.fault_in_addresses
    monkeypatch.setattr(redirects, "fault_in_addresses", lambda _, there: check([], there))
    (lacking,) = await download()
    assert "from a public address" in lacking.why and server.storage.requests == []


@pytest.mark.parametrize("start", ["ftp://", "http://["])
async def test_a_link_that_is_no_http_url_is_reported(server, download, start):
    server.action_for = lambda _: {"href": server.storage.url.replace("http://", start)}
    (lacking,) = await download()
    assert "URL" in lacking.why


@pytest.mark.parametrize("status", [403, 500])
async def test_no_message_repeats_a_link(server, download, status):
    server.on_download = lambda request, _: text(status, f"{request.path} {request.headers}")
    (said,) = (each.why for each in await download())
    assert f"HTTP {status}" in said and server.SIGNATURE not in said and server.TOKEN not in said


@pytest.mark.parametrize(
    "response",
    [
        Response(429, {"Retry-After": "0"}),
        Response(502, {}),
        Response(200, {}, b'{"objects": [{"oi'),
        as_json(200, {"objects": [{"oid": OID, "error": {"code": 503}}]}),
    ],
)
async def test_a_batch_that_fails_for_a_while_is_sent_again_and_never_passes_for_absence(
    server, download, response
):
    server.on_batch = at_first(response, response)
    assert await download() == []
    server.on_batch = lambda *_: response
    (lacking,) = await download()
    assert lacking.may_pass and lacking.why


@pytest.mark.parametrize(
    ("response", "why"),
    [
        (Response(405, {}), "shows no LFS server (HTTP 405)"),
        (Response(501, {}), "shows no LFS server (HTTP 501)"),
        (text(200, "<html>Welcome", "text/html"), "with a web page"),
        (Response(401, {}), "refuses the credentials (HTTP 401)"),
        (as_json(200, {"hello": 1}), "not in Git LFS's protocol"),
        (as_json(403, {"message": "LFS is off for me:s3cret"}), "HTTP 403. It says: LFS is off for ***"),
        (as_json(200, {"objects": [{"oid": OID, "error": {"code": 403}}]}), "the code 403"),
    ],
)
async def test_a_lasting_refusal_is_reported_with_its_cause(server, download, response, why):
    server.on_batch = lambda *_: response
    (lacking,) = await download()
    assert why in lacking.why and not lacking.may_pass


async def test_a_refusal_is_not_hidden_by_the_404_of_the_other_url(server, download):
    server.origin.redirects["/old.git/info/refs"] = "/app/.git/info/refs"
    server.on_batch = lambda request, _: Response(403 if "old" in request.path else 404, {})
    (lacking,) = await download(url=server.origin.url_with("me:s3cret").replace("/app/.git", "/old.git"))
    assert "HTTP 403" in lacking.why


async def test_a_server_that_begins_to_refuse_midway_counts_as_failing(server, download):
    server.on_batch = lambda request, backend: Response(403, {}) if server.batches else backend(request)
    *_, last = await download(*(Pointer(f"{n:064x}", 1) for n in range(101)))
    assert last.may_pass and "HTTP 403" in last.why


@pytest.mark.parametrize(("broken", "arrives"), [(10, True), (60, False)])
async def test_broken_links_cost_no_other_object_until_too_many_fail_in_a_row(
    server, download, monkeypatch, broken, arrives
):
    monkeypatch.setattr(lfs_client, "_MOST_FAILED_IN_A_ROW", 15)
    others = [Pointer(f"{n:064x}", 1) for n in range(broken)]
    server.objects |= {each.oid: b"x" for each in others}
    server.on_download = lambda request, serve: serve(request) if OID in request.path else Response(500, {})
    lacking = await download(*others, POINTER)
    assert len(lacking) == broken + (not arrives) and all(each.may_pass for each in lacking)
    assert len(server.downloads) < 100


async def test_a_batch_that_is_too_large_is_split(server, download):
    server.on_batch = lambda request, backend: (
        Response(413, {}) if len(request.body) > 300 else backend(request)
    )
    others = [Pointer(f"{n:064x}", 1) for n in range(7)]
    assert await download(*others, POINTER) == [Lacking()] * 7


async def test_a_wrong_size_in_one_pointer_does_not_cost_the_object(download):
    lacking = await download(Pointer(OID, 5), POINTER, Pointer(OID, 10**19 - 1))
    assert set(lacking) == {Lacking(is_damaged=True), Lacking()}


async def test_an_expired_link_is_replaced(server, download):
    serials, action_for = count(), server.action_for
    server.action_for = lambda oid: {"href": f"{action_for(oid)['href']}&serial={next(serials)}"}
    server.on_download = lambda request, serve: (
        Response(403, {}) if "serial=0" in request.path else serve(request)
    )
    assert await download() == []


@pytest.mark.parametrize("has_length", [True, False])
async def test_a_download_that_keeps_being_cut_resumes(server, download, has_length):
    def cut(request, serve):
        status, headers, body = serve(request)
        kept = {name: value for name, value in headers.items() if has_length or name != "Content-Length"}
        return Response(status, kept, body[:30_000])

    server.on_download = cut
    assert await download() == [] and len(server.downloads) >= 10


@pytest.mark.parametrize(
    "to_the_range",
    [
        Response(200, {}, DATA),
        Response(416, {}),
        Response(206, {"Content-Range": "bytes 7-299999/300000", "Content-Length": 299_993}, DATA[7:]),
    ],
)
async def test_a_server_that_cannot_resume_is_asked_for_the_whole_object(server, download, to_the_range):
    server.on_download = at_first(Response(200, {}, DATA[:1000]), to_the_range)
    assert await download() == []


@pytest.mark.parametrize("body", [b"short", repeat(DATA)], ids=["short", "endless"])
async def test_a_body_of_the_wrong_length_is_damage(server, download, body):
    server.on_download = lambda *_: Response(200, {}, body)
    assert await download() == [Lacking(is_damaged=True)]


async def test_a_full_disk_ends_the_download_at_once(server, download):
    async def until_full(chunks, _):
        yield await anext(chunks)
        raise StorageFull("no room")

    with pytest.raises(StorageFull):
        await download(watch=until_full)
    assert len(server.downloads) == 1


@pytest.mark.parametrize("redirected", ["/old.git/", "/old.git/info/refs"])
async def test_the_server_of_a_repository_that_has_moved_is_found(server, download, redirected):
    server.origin.redirects[redirected] = redirected.replace("/old.git", "/app/.git")
    server.on_batch = lambda request, backend: (
        Response(404, {}) if "old" in request.path else backend(request)
    )
    assert await download(url=server.origin.url_with("me:s3cret").replace("/app/.git", "/old.git")) == []
