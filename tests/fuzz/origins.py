"""What another Git server answers, and the URL that names it."""

from contextlib import asynccontextmanager
from types import SimpleNamespace

from millpond.cluster.errors import InvalidRequest, OriginFailed
from millpond.cluster.git import pktline, remotes
from millpond.cluster.state.records import Origin
from millpond.node.git.http_client import OriginClient
from tests.fuzz.target import Target, at_once, chunkings, object_id, ref_name, stream

_URL = "http://127.0.0.1/app"


def an_exchange(random):
    """In version 0: the refs, and then a pack."""
    lines = [b"%b %b\n" % (object_id(random), ref_name(random)) for _ in range(random.randint(1, 4))]
    lines[0] = lines[0][:-1] + b"\0side-band-64k symref=HEAD:refs/heads/a\n"
    pack = pktline.packet(b"NAK\n") + pktline.sideband(pktline.DATA_BAND, random.randbytes(40))
    return b"".join(map(pktline.packet, lines)) + pktline.FLUSH + pack + pktline.FLUSH


class _Replay(OriginClient):
    """Every answer comes from one stream."""

    def __init__(self, chunks):
        super().__init__(SimpleNamespace(), Origin(_URL), is_locked_out=False)
        self._reader = pktline.PacketReader(stream(chunks))

    @asynccontextmanager
    async def _post(self, body):
        yield self._reader

    async def listen(self):
        try:
            with self._naming_the_origin():
                await self._read_handshake(self._reader)
            return await self.list_refs(100), b"".join([chunk async for chunk in self.pack([b"0" * 40])])
        except OriginFailed as error:
            assert _URL in str(error) and str(error).isprintable()
            return None


def check_exchange(data):
    whole, in_pieces = (at_once(_Replay(chunks).listen()) for chunks in chunkings(data))
    assert whole == in_pieces
    return whole is not None


def a_url(random):
    host = random.choice([b"git.example", b"127.0.0.1:8080", b"[::1]"])
    return b"https://%b%b/a/b.git" % (random.choice([b"", b"me:w%40rd@", b"token@"]), host)


def check_url(data):
    try:
        remote = remotes.parse_url(data.decode(errors="surrogateescape"), "url")
    except InvalidRequest:
        return False
    assert remotes.parse_url(remote.url, "url") == (remote.url, None)
    return True


TARGETS = {"origin-response": Target(an_exchange, check_exchange), "origin-url": Target(a_url, check_url)}
