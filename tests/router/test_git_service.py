"""The Git path as a transport sees it: a caller, a source and a sink in memory, and real nodes behind."""

import asyncio
import random
import uuid

import pytest
from structlog.testing import capture_logs

from millpond.cluster.errors import Forbidden, Unauthenticated
from millpond.cluster.git import pktline
from millpond.cluster.rpc.client import RpcClient
from millpond.cluster.runtime.daemon import Background
from millpond.router.access.grants import NOBODY, Grant
from millpond.router.catalog.database import Database
from millpond.router.catalog.route_cache import RouteCache
from millpond.router.catalog.session import CatalogSession
from millpond.router.config import RouterConfig
from millpond.router.fleet.fleet import Fleet
from millpond.router.git.caller import Caller
from millpond.router.git.relay import Relay
from millpond.router.git.service import GitService
from tests.harness.git import Work
from tests.harness.wire import ZERO, pack_of, push_body, report_lines

WRITER, READER = Grant("alice", "write", ("*",)), Grant("bob", "read", ("*",))


class MemorySource:
    def __init__(self, data):
        self._data = data

    @property
    def exhausted(self):
        return not self._data

    async def read(self):
        piece, self._data = self._data[:65536], self._data[65536:]
        return piece


class MemorySink:
    is_closed = False

    def __init__(self):
        self.data = b""
        self.has_begun = self.is_finished = False

    async def write(self, pieces):
        self.has_begun = True
        self.data += b"".join(pieces)

    async def finish(self, rest=b""):
        self.data += rest
        self.is_finished = True

    def abort(self):
        pytest.fail("the response broke off")


@pytest.fixture(scope="module")
def own_cluster(running_cluster):
    """Not the shared one, whose nodes would go on reporting this process as a router."""
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
async def service(own_cluster):
    config = RouterConfig(
        database_url=own_cluster.database_url,
        cluster_secret_file=own_cluster.directory.cluster_secret,
        admin_token_file=own_cluster.directory.admin_token,
    )
    rpc, background = RpcClient(own_cluster.secret), Background()
    async with Database.open(config.database_url) as database:
        try:
            session, fleet = CatalogSession(database), Fleet(database, rpc, background)
            background.spawn(session.run())
            await session.established.wait()
            await fleet.refresh()
            await fleet.poll_all()
            route_cache = RouteCache(database, session, 60, require_complete=lambda: asyncio.sleep(0))
            yield GitService(config, route_cache, fleet)
        finally:
            await background.close()
            await rpc.close()


def caller(grant):
    return Caller(grant=grant, request_id=uuid.uuid4().hex)


async def exchange(service, context, request):
    sink = MemorySink()
    with service.spool(MemorySource(request)) as spool:
        await (service.push if context.is_push else service.fetch)(context, spool, sink)
    assert sink.is_finished
    return sink


async def test_a_commit_is_pushed_and_fetched_with_no_http_request(own_cluster, service, work, tmp_path):
    repo = own_cluster.create()
    # Too large for the spool's memory, and for a response that is passed on in one piece.
    work.commit(data=random.Random(0).randbytes(3 * 1024**2))
    head = work.git("rev-parse", "HEAD")

    context = await service.authorize(caller(WRITER), repo.path, push=True)
    push = push_body([(ZERO, head, "refs/heads/main")], pack_of(work, head))
    assert report_lines((await exchange(service, context, push)).data) == ["unpack ok", "ok refs/heads/main"]
    assert repo.refs()["refs/heads/main"] == head

    context = await service.authorize(caller(READER), repo.path, push=False)
    advertisement = MemorySink()
    await service.advertise(context, advertisement)
    assert f"{head} refs/heads/main".encode() in advertisement.data

    fetch = pktline.packet(f"want {head}\n".encode()) + pktline.FLUSH + pktline.packet(b"done\n")
    fetched = await exchange(service, context, fetch)
    assert fetched.has_begun
    clone = Work.init(tmp_path / "clone")
    clone.git("index-pack", "--stdin", "--strict", stdin=fetched.data.removeprefix(pktline.packet(b"NAK\n")))
    assert clone.git("rev-parse", f"{head}^{{tree}}") == work.git("rev-parse", "HEAD^{tree}")


async def test_a_refusal_is_raised_for_the_transport_to_report(own_cluster, service):
    repo = own_cluster.create(visibility="private")
    with pytest.raises(Unauthenticated):
        await service.authorize(caller(NOBODY), repo.path, push=False)
    with pytest.raises(Forbidden) as refusal:
        await service.authorize(caller(READER), repo.path, push=True)

    with service.spool(MemorySource(push_body([("1" * 40, ZERO, "refs/heads/main")]))) as spool:
        report = await service.push_refusal(refusal.value, spool)
    assert f"ng refs/heads/main {refusal.value}" in report_lines(report)


async def test_a_bug_is_logged_even_if_the_client_hangs_up_while_it_is_told(
    own_cluster, service, monkeypatch
):
    class HangingUp(MemorySink):
        async def finish(self, rest=b""):
            raise asyncio.CancelledError

    async def fail_half_way(relay, context, sink):
        await sink.write([pktline.packet(b"version 2\n")])
        raise KeyError("a bug")

    monkeypatch.setattr(Relay, "advertise", fail_half_way)
    context = await service.authorize(caller(READER), own_cluster.create().path, push=False)
    with capture_logs() as logs, pytest.raises(asyncio.CancelledError):
        await service.advertise(context, HangingUp())
    assert [type(each["exc_info"]) for each in logs if each["event"] == "request failed"] == [KeyError]
