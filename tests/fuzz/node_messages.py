"""What daemons say to each other, and what the log stores. The sender holds the secret unless noted."""

import asyncio
import base64
import hashlib
import hmac
from types import SimpleNamespace

import msgspec
from aiohttp import WSMsgType, web

from millpond.cluster.errors import MillpondError, Unauthenticated
from millpond.cluster.raft.channel import Channel
from millpond.cluster.raft.handshake import Keys, Refused
from millpond.cluster.raft.messages import Message
from millpond.cluster.raft.peers import FRAMES
from millpond.cluster.rpc import calls, signing
from millpond.cluster.rpc.server import RpcServer
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.state import codec
from millpond.cluster.state.entries import Entry, RefUpdate
from millpond.cluster.state.machine import Snapshot
from tests.fuzz.examples import example_of
from tests.fuzz.target import Target, at_once

SECRET, NOW = b"the cluster secret", 1_700_000_000
CALLS = [each for each in vars(calls).values() if isinstance(each, calls.Call | calls.Stream)]
RESPONSES = list(dict.fromkeys(each.response_type for each in CALLS if isinstance(each, calls.Call)))


def _one_of(choices, data):
    return choices[int.from_bytes(data[:1]) % len(choices)]


def _tagged(kinds):
    """Seeds whose first byte says which of the types follows."""

    def seed(random):
        number = random.randrange(len(kinds))
        return bytes([number]) + msgspec.msgpack.encode(example_of(kinds[number], random))

    return seed


def _survives_a_round_trip(value):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(value), type=type(value)) == value


class _Request(dict):
    def __init__(self, route, message):
        self._message = message
        self.headers = {
            signing.SIGNATURE_HEADER: signing.sign(SECRET, "node", route.path, message),
            signing.MESSAGE_HEADER: base64.b64encode(message).decode(),
        }

    async def read(self):
        return self._message


def check_request(data):
    """A handler gets a value of its own type, or the caller gets a 400."""
    route, app, heard = _one_of(CALLS, data), web.Application(), []

    async def handler(message, _):
        heard.append(message)
        return web.Response()

    RpcServer(app, SECRET, "node").on_stream(route, handler)
    (served,) = app.router.routes()
    response = at_once(served.handler(_Request(route, data[1:])))
    assert response.status == (200 if heard else 400), response.body
    assert all(type(each) is route.request_type and _survives_a_round_trip(each) for each in heard)
    return bool(heard)


def check_response(data):
    try:
        response = msgspec.msgpack.decode(data[1:], type=_one_of(RESPONSES, data))
    except (ValueError, RecursionError):
        return False
    assert _survives_a_round_trip(response)
    return True


def a_raft_frame(random):
    return msgspec.msgpack.encode([(1, example_of(Message, random)) for _ in range(random.randint(1, 3))])


async def _receive(payload):
    signed = bytes(8) + payload

    async def receive():
        return SimpleNamespace(type=WSMsgType.BINARY, data=signed + hmac.digest(SECRET, signed, "sha256"))

    keys = Keys(SECRET, SECRET, SECRET)
    return await Channel(SimpleNamespace(receive=receive), keys, ClusterSecret(SECRET), FRAMES).receive()


def check_raft_frame(data):
    """It is refused, or its messages survive a round trip."""

    async def check():
        try:
            messages = await _receive(data)
        except Refused:
            return False
        assert await _receive(msgspec.msgpack.encode(messages)) == messages
        return True

    return asyncio.run(check())


def _signature(number):
    """By hand, since `sign` would draw another nonce in each run."""
    fields = ["v1", str(NOW), f"{number:024}", "node", hashlib.sha256(b"").hexdigest()]
    mac = hmac.new(SECRET, "\n".join(["call", "/v1/status", *fields]).encode(), "sha256")
    return " ".join([*fields, mac.hexdigest()]).encode()


_SIGNED = [_signature(number) for number in range(4)]


def check_signature(data):
    """From someone without the secret: only a signature that was made with it passes, and only once."""
    # As aiohttp decodes a header.
    text = data.decode(errors="surrogateescape")
    verifier, passes = signing.Verifier(SECRET, "node", lambda: NOW), 0
    for path in ("/v1/operate", "/v1/status", "/v1/status"):
        try:
            verifier.verify(text, path)
        except Unauthenticated:
            continue
        assert path == "/v1/status"
        passes += 1
    assert passes == (data in _SIGNED)
    assert not signing.is_proof(text, SECRET, text, 200)
    return bool(passes)


def _stored(kind, encode, decode):
    def check(data):
        """It is refused with a MillpondError, or survives a round trip."""
        try:
            value = decode(data)
        except MillpondError:
            return False
        assert decode(encode(value)) == value
        return True

    return Target(lambda random: encode(example_of(kind, random)), check)


TARGETS = {
    "rpc-request": Target(_tagged([each.request_type for each in CALLS]), check_request),
    "rpc-response": Target(_tagged(RESPONSES), check_response),
    "raft-frame": Target(a_raft_frame, check_raft_frame),
    "signature": Target(lambda random: random.choice(_SIGNED), check_signature),
    "entry": _stored(Entry, codec.encode_entry, codec.decode_entry),
    "ref-transaction": _stored(list[RefUpdate], codec.encode_updates, codec.decode_updates),
    "state-snapshot": _stored(Snapshot, codec.encode_snapshot, codec.decode_snapshot),
}
