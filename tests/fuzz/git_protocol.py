"""Pkt-lines, the commands of a push, and fetch requests."""

import asyncio
import tempfile
from types import SimpleNamespace

from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.cluster.git import pktline
from millpond.cluster.git.push import read_push
from millpond.node.git.fetch_request import _IN_MEMORY, FetchRequest
from tests.fuzz.target import Target, at_once, chunkings, object_id, ref_name, stream

MAX_REFS = 8
FETCH_LIMIT = _IN_MEMORY + 300
_V2, _PADDED = 1, 0b1110


def framed(payloads):
    return b"".join(pktline.FLUSH if each is None else pktline.packet(each) for each in payloads)


def some_packets(random):
    sizes = random.choices([None, 0, 1, 20, 300], k=random.randint(1, 6))
    return framed(None if size is None else random.randbytes(size) for size in sizes)


def check_packets(data):
    """The two readers agree however the bytes arrive, and what they read is what was framed."""
    payloads, is_whole = [], True
    try:
        payloads.extend(pktline.split(data))
    except InvalidRequest:
        is_whole = False
    assert list(pktline.split(framed(payloads))) == payloads
    rest = data[len(framed(payloads)) :]
    assert is_whole == (not rest)

    async def read(chunks):
        reader = pktline.PacketReader(stream(chunks))
        assert [await reader.read() for _ in payloads] == payloads
        assert b"".join([chunk async for chunk in reader.rest()]) == rest
        try:
            await pktline.PacketReader(stream([rest])).read()
        except InvalidRequest:
            return
        raise AssertionError("the reader took a packet that split() refused")

    for chunks in chunkings(data):
        at_once(read(chunks))
    return is_whole


def push_bytes(commands, capabilities, options, id_length, shallow):
    zero = b"0" * id_length
    lines = [b"%b %b %b" % (old or zero, new or zero, name) for name, old, new in commands]
    lines[:1] = [line + b"\0" + b" ".join(sorted(capabilities)) for line in lines[:1]]
    lines = [*[b"shallow " + zero] * shallow, *lines, None]
    lines += [*options, None] if b"push-options" in capabilities else []
    return framed(None if line is None else line + b"\n" for line in lines)


def a_push(random):
    length = random.choice([40, 64])
    commands = [
        (ref_name(random), *(random.choice([None, object_id(random, length)]) for _ in range(2)))
        for _ in range(random.randint(1, MAX_REFS))
    ]
    offered = random.sample([b"report-status", b"side-band-64k", b"atomic", b"push-options"], 3)
    return push_bytes(commands, offered, [b"ci.skip"], length, random.random() < 0.3) + b"PACK\0\0\0\2"


async def _read_push(chunks):
    reader = pktline.PacketReader(stream(chunks))
    try:
        return await read_push(reader, MAX_REFS), b"".join([chunk async for chunk in reader.rest()])
    except (InvalidRequest, TooLarge) as error:
        return None, str(error)


def check_push(data):
    """Any chunking gives one result, it survives a round trip, and the report has a line per command."""
    whole, cut = (at_once(_read_push(chunks)) for chunks in chunkings(data))
    assert whole == cut
    push, pack = whole
    if push is None:
        return False
    assert data.endswith(pack) and len(push.commands) <= MAX_REFS
    assert all(len(oid) == push.id_length for command in push.commands for oid in command[1:] if oid)
    again = push_bytes(push.commands, push.capabilities, push.options, push.id_length, push.shallow)
    assert at_once(_read_push([again + pack])) == whole

    report = list(pktline.split(push.refusal("no\nway")))
    if b"side-band-64k" in push.capabilities:
        report = list(pktline.split(b"".join(packet[1:] for packet in report[:-1])))
    if b"report-status" in push.capabilities:
        assert report == [b"unpack ok\n", *(b"ng %b no way\n" % each.name for each in push.commands), None]
    return True


def a_fetch(random):
    """The first byte has the protocol's version, and whether to pad the request beyond what memory holds."""
    wants = [b"want %b\n" % object_id(random) for _ in range(random.randint(1, 3))]
    wants += random.sample([b"deepen 1\n", b"deepen-not main\n", b"deepen-relative\n", b"thin-pack\n"], 1)
    flags, command = random.choice([0, _PADDED]), random.choice([None, b"fetch", b"ls-refs"])
    if command is None:
        return bytes([flags]) + framed([*wants, None, b"done\n"])
    header = framed([b"command=%b\n" % command, b"agent=git/2\n", b"object-format=sha1\n"])
    arguments = wants if command == b"fetch" else [b"peel\n", b"ref-prefix %b\n" % ref_name(random)]
    return bytes([flags | _V2]) + header + pktline.DELIMITER + framed([*arguments, None])


async def read_fetch(chunks, v2, limit=FETCH_LIMIT):
    try:
        request = await FetchRequest.begin(stream(chunks), v2=v2)
        if (arguments := await request.ls_refs_arguments()) is not None:
            return arguments
        await request.read_to_the_end(SimpleNamespace(nameless_file=tempfile.TemporaryFile), limit)
    except (InvalidRequest, TooLarge) as error:
        return type(error)
    body = b"".join(chunks)
    assert len(body) <= limit
    assert b"".join([chunk async for chunk in request.chunks()]) == body
    assert request.needs_all_refs == (b"deepen-not" in body or b"deepen-relative" in body)
    return request.digest


def check_fetch(data):
    """Any chunking gives one result, git gets every byte, and other wishes never share a cache key."""
    flags, body = int.from_bytes(data[:1]), data[1:]
    v2, head = bool(flags & _V2), b""
    if flags & _PADDED == _PADDED:
        header, delimiter, body = body.partition(pktline.DELIMITER) if v2 else (b"", b"", body)
        head = header + delimiter + pktline.packet(b"x" * 1020) * (_IN_MEMORY // 1024)

    async def compare():
        whole, cut = chunkings(body)
        result = await read_fetch([head + b"".join(whole)], v2)
        assert await read_fetch([head, *cut], v2) == result
        if isinstance(result, bytes):
            assert await read_fetch([head, body, pktline.FLUSH], v2) != result
            assert await read_fetch([head, body], not v2) != result
        return not isinstance(result, type)

    return asyncio.run(compare())


TARGETS = {
    "pktline": Target(some_packets, check_packets),
    "push": Target(a_push, check_push),
    "fetch": Target(a_fetch, check_fetch),
}
