"""Two storages prove to each other that they hold the cluster's secret and are who the other expects."""

import hmac
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import msgspec
from aiohttp import ClientWebSocketResponse, WSMsgType, web

WIRE_VERSION = 1

Socket = ClientWebSocketResponse | web.WebSocketResponse
_T = TypeVar("_T")


class Refused(Exception):
    """The other end is not a storage that this one may talk to."""


class Challenge(msgspec.Struct, frozen=True):
    version: int
    nonce: bytes


class Hello(msgspec.Struct, frozen=True):
    dialler: str
    nonce: bytes
    proof: bytes


class Welcome(msgspec.Struct, frozen=True):
    proof: bytes


@dataclass(frozen=True, repr=False)
class Keys:
    """The keys that sign one connection's frames, one for each direction."""

    sending: bytes
    receiving: bytes
    secret: bytes
    """The cluster secret that they were derived from."""


@dataclass(frozen=True)
class _Transcript:
    dialler: str
    acceptor: str
    dialler_nonce: bytes
    acceptor_nonce: bytes

    def derive(self, secret: bytes, purpose: str) -> bytes:
        parties = (self.dialler, self.acceptor, self.dialler_nonce, self.acceptor_nonce)
        text = msgspec.msgpack.encode(("millpond raft", WIRE_VERSION, purpose, *parties))
        return hmac.digest(secret, text, "sha256")


async def dial(socket: Socket, me: str, peer: str, secret: bytes) -> Keys:
    challenge = await _expect(socket, Challenge)
    if challenge.version != WIRE_VERSION:
        raise Refused(f"it speaks wire version {challenge.version}, and this release {WIRE_VERSION}")
    transcript = _Transcript(me, peer, secrets.token_bytes(32), challenge.nonce)
    hello = Hello(me, transcript.dialler_nonce, transcript.derive(secret, "dialler proof"))
    await socket.send_bytes(msgspec.msgpack.encode(hello))
    welcome = await _expect(socket, Welcome)
    if not hmac.compare_digest(welcome.proof, transcript.derive(secret, "acceptor proof")):
        raise Refused("it has another secret, or is another storage")
    return Keys(transcript.derive(secret, "dialler key"), transcript.derive(secret, "acceptor key"), secret)


async def accept(socket: Socket, me: str, accepted: Sequence[bytes]) -> tuple[str, Keys]:
    # The dialler proves itself first, so a stranger who connects gets nothing to test guesses against.
    nonce = secrets.token_bytes(32)
    await socket.send_bytes(msgspec.msgpack.encode(Challenge(WIRE_VERSION, nonce)))
    hello = await _expect(socket, Hello)
    transcript = _Transcript(hello.dialler, me, hello.nonce, nonce)
    for secret in accepted:
        if hmac.compare_digest(hello.proof, transcript.derive(secret, "dialler proof")):
            break
    else:
        await socket.send_bytes(msgspec.msgpack.encode(Welcome(b"")))
        raise Refused("it has another secret, or expects another storage at this address")
    await socket.send_bytes(msgspec.msgpack.encode(Welcome(transcript.derive(secret, "acceptor proof"))))
    keys = Keys(transcript.derive(secret, "acceptor key"), transcript.derive(secret, "dialler key"), secret)
    return hello.dialler, keys


async def receive_bytes(socket: Socket) -> bytes:
    message = await socket.receive()
    if message.type is WSMsgType.TEXT:
        raise Refused("it sent text")
    if message.type is not WSMsgType.BINARY:
        raise ConnectionResetError("the connection closed")
    return bytes(message.data)


async def _expect(socket: Socket, kind: type[_T]) -> _T:
    try:
        return msgspec.msgpack.decode(await receive_bytes(socket), type=kind)
    except (ValueError, RecursionError) as error:
        raise Refused("its handshake is malformed") from error
