"""What an SSH client or its proxy sends: the PROXY header, the command, and Git's requests in one stream."""

import hashlib
from ipaddress import ip_address

from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import pktline
from millpond.cluster.git.push import read_push
from millpond.router.ssh import commands, proxy_protocol
from millpond.router.ssh.negotiation import Negotiation
from millpond.router.ssh.requests import ClientStream, PushBody, Section, SizeLimit
from tests.fuzz.target import Target, at_once, chunkings, object_id, ref_name, stream


class _Chunks:
    def __init__(self, chunks):
        self._chunks, self.has_hung_up = filter(None, chunks), False

    async def read(self, timeout=None):
        chunk = next(self._chunks, b"")
        self.has_hung_up = not chunk
        return chunk


def _all_of(source):
    return b"".join(iter(lambda: at_once(source.read()), b""))


def a_proxy_header(random):
    binary = b"\r\n\r\n\0\r\nQUIT\n"
    return random.choice(
        [
            b"PROXY TCP4 10.0.0.%d 10.0.0.1 5000 22\r\n" % random.randrange(256),
            b"PROXY TCP6 2001:db8::7 ::1 5000 22\r\n",
            b"PROXY UNKNOWN\r\n",
            binary + b"\x21\x11\0\x0c" + random.randbytes(12),
            binary + b"\x21\x21\0\x28" + random.randbytes(40),
            binary + b"\x20\0\0\0",
        ]
    )


def check_proxy_header(data):
    header = b""
    try:
        while missing := proxy_protocol.bytes_missing(header):
            assert missing > 0 and len(header) + missing <= 16 + 65535
            if len(header) == len(data):
                return False
            header = data[: len(header) + missing]
        client = proxy_protocol.client_in(header)
    except InvalidRequest:
        return False
    assert client is None or str(ip_address(client)) == client
    return True


def a_command(random):
    path = random.choice([b"'/acme/app.git'", b"acme/app", b"'~/it'\\''s'"])
    return (
        random.choice([b"git-upload-pack %b", b"git receive-pack %b", b"git-lfs-authenticate %b upload"])
        % path
    )


def check_command(data):
    try:
        command = commands.parse(data.decode(errors="replace"))
    except InvalidRequest as error:
        assert str(error).isprintable()
        return False
    assert command.kind != "greeting" or not data.strip()
    return True


def a_push(random):
    width = random.choice([40, 64])
    new = [random.choice([object_id(random, width), b"0" * width]) for _ in range(random.randint(1, 3))]
    lines = [b"%b %b %b" % (object_id(random, width), each, ref_name(random)) for each in new]
    options = random.choice([b"", pktline.packet(b"ci.skip") + pktline.FLUSH])
    lines[0] += b"\0report-status" + (b" push-options" if options else b"")
    pack = b"PACK" + random.randbytes(random.randint(8, 80))
    pack += hashlib.new("sha1" if width == 40 else "sha256", pack).digest()
    start = b"".join(map(pktline.packet, lines)) + pktline.FLUSH + options
    return start + (pack if any(each.strip(b"0") for each in new) else b"")


def check_push(data):
    """Accepted means that its end is found with no hang-up. The node's parser must agree on the parts."""
    has_found_end = False
    for chunks in chunkings(data):
        client = _Chunks(chunks)
        try:
            body = _all_of(PushBody(ClientStream(client), SizeLimit("max_push_size", 2**30)))
            assert data.startswith(body)
            request = at_once(read_push(reader := pktline.PacketReader(stream([body])), 100))
        except InvalidRequest:
            return False
        has_found_end = not client.has_hung_up
        if has_found_end and request.has_pack and pktline.DELIMITER not in data:
            pack, width = at_once(reader.peek(len(body))), request.id_length // 2
            assert hashlib.new("sha1" if width == 20 else "sha256", pack[:-width]).digest() == pack[-width:]
    return has_found_end


def a_fetch(random):
    mode = random.choice([b"multi_ack_detailed no-done", b"multi_ack", b"ofs-delta"])
    lines = [b"want %b %b\n" % (object_id(random), mode), *random.choice([[], [b"deepen 1\n"]]), None]
    for _ in range(random.randint(0, 3)):
        lines += [*(b"have %b\n" % object_id(random) for _ in range(random.randint(0, 3))), None]
    return b"".join(pktline.packet(each) if each else pktline.FLUSH for each in [*lines, b"done\n"])


def check_fetch(data):
    """Against a node that has the objects whose ids begin with a letter."""
    for chunks in chunkings(data):
        client, negotiation, told, end = ClientStream(_Chunks(chunks)), Negotiation(), [], None
        try:
            wants = _all_of(Section(client, SizeLimit("limit", 2**30), negotiation.rewrite_want))
            assert list(pktline.split(wants))[-1] is None
            while end != "done":
                if end := next(filter(None, map(negotiation.note, at_once(client.packets()))), None):
                    haves = [
                        line.split()[1]
                        for line in pktline.split(negotiation.request(end))
                        if line and b" " in line
                    ]
                    answer = [pktline.packet(b"ACK %b common\n" % oid) for oid in haves if oid[:1].isalpha()]
                    shallow = [pktline.FLUSH] if negotiation.deepens else []
                    told += map(negotiation.rewrite_answer, [*shallow, *answer, pktline.packet(b"NAK\n")])
                    assert negotiation.is_passing
        except InvalidRequest:
            return False
        for line in set(told) - {b"", b"0008NAK\n"}:
            assert told.count(line) <= data.count(line.split()[1])
    return True


TARGETS = {
    "ssh-proxy-header": Target(a_proxy_header, check_proxy_header),
    "ssh-command": Target(a_command, check_command),
    "ssh-push": Target(a_push, check_push),
    "ssh-fetch": Target(a_fetch, check_fetch),
}
