"""A client of Git's smart HTTP protocol, versions 0 and 2.

It stands in for `git fetch` so that a pack meets the same limits as a push's while it streams in, and so
that redirects and credentials go only where they may.
"""

import asyncio
import re
from collections.abc import AsyncGenerator, AsyncIterator, Collection, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from urllib.parse import urljoin, urlsplit

import aiohttp

from millpond.cluster.errors import InvalidRequest, OriginFailed
from millpond.cluster.git import pktline
from millpond.cluster.git.pktline import DELIMITER, FLUSH, packet
from millpond.cluster.git.refnames import printable
from millpond.cluster.runtime.egress import basic_authorization, proxy_for
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.security.tls import reason
from millpond.cluster.state.records import ObjectFormat, Origin

HANDSHAKE_TIMEOUT = 5.0
"""For the connection and the start of the first response, which takes the origin no work."""
_IDLE_TIMEOUT = 60.0
_MAX_REDIRECTS = 5
_DISCOVERY = "/info/refs"
_REF = re.compile(
    rb"([0-9a-f]{40}|[0-9a-f]{64}|unborn) ([^ ]+)(?: .*?symref-target:([^ ]+).*| .*)?", re.DOTALL
)


class OriginRefused(OriginFailed):
    """The origin is up, but will not give what was asked for."""


@dataclass(frozen=True)
class OriginRefs:
    """An origin's refs, by name."""

    refs: dict[bytes, bytes]
    head: bytes | None
    """The name of its default branch."""
    detached_at: bytes | None


@asynccontextmanager
async def connect(origin: Origin, secret: ClusterSecret) -> AsyncIterator["OriginClient"]:
    credentials = sealing.unseal(secret, origin.credentials) if origin.credentials else None
    headers = {
        "User-Agent": "git/2 (millpond)",
        "Git-Protocol": "version=2",
        **basic_authorization(credentials),
    }
    async with aiohttp.ClientSession(
        headers=headers,
        timeout=aiohttp.ClientTimeout(total=None, connect=HANDSHAKE_TIMEOUT, sock_read=_IDLE_TIMEOUT),
        proxy=proxy_for(origin.url),
    ) as session:
        client = OriginClient(session, origin, is_locked_out=bool(origin.credentials and not credentials))
        async with client.handshake():
            yield client


class OriginClient:
    """One conversation with an origin. Every failure is an OriginFailed that names the origin."""

    def __init__(self, session: aiohttp.ClientSession, origin: Origin, *, is_locked_out: bool) -> None:
        self._session = session
        self._origin = origin
        self._is_locked_out = is_locked_out
        self._url = origin.url
        self._capabilities: list[bytes] = []
        self._advertised: AsyncIterator[bytes] | None = None
        """In version 0, the refs that came with the handshake."""

    @property
    def object_format(self) -> ObjectFormat:
        return "sha256" if b"object-format=sha256" in self._capabilities else "sha1"

    @asynccontextmanager
    async def handshake(self) -> AsyncIterator[None]:
        with self._naming_the_origin():
            async with asyncio.timeout(HANDSHAKE_TIMEOUT):
                response = await self._discover()
        async with response:
            with self._naming_the_origin():
                await self._read_handshake(pktline.PacketReader(response.content.iter_any()))
            yield

    def require_filters(self) -> None:
        if self._advertised is None:
            lacks_ids = False
            features = b" ".join(
                each[6:] for each in self._capabilities if each.startswith(b"fetch=")
            ).split()
        else:
            lacks_ids = b"allow-reachable-sha1-in-want" not in self._capabilities
            features = self._capabilities
        if b"filter" not in features:
            raise self.failure("does not support filters (uploadpack.allowFilter); import it whole")
        if lacks_ids:
            raise self.failure("does not give objects by id (uploadpack.allowAnySHA1InWant); import it whole")

    async def list_refs(self, max_refs: int) -> OriginRefs:
        refs: dict[bytes, bytes] = {}
        targets = (each for each in self._capabilities if each.startswith(b"symref=HEAD:"))
        head = next((each.removeprefix(b"symref=HEAD:") for each in targets), None)
        with self._naming_the_origin():
            async for line in self._advertised or self._ls_refs():
                if line.startswith(b"shallow "):
                    raise self._shallow()
                if not (found := _REF.fullmatch(line)):
                    raise InvalidRequest(f"{line[:100]!r} is no ref")
                oid, name, target = found.groups()
                head = target if name == b"HEAD" and target else head
                if oid != b"unborn" and not name.endswith(b"^{}"):
                    refs[name] = oid
                if len(refs) > max_refs + 1:
                    raise self.failure(f"has more than {max_refs:,} refs (max_refs_per_push)")
        detached_at = refs.pop(b"HEAD", None)
        return OriginRefs(refs, head, detached_at)

    async def pack(
        self, wants: Collection[bytes], haves: Collection[bytes] = (), filter_spec: str | None = None
    ) -> AsyncGenerator[bytes, None]:
        """Stream a pack of the wanted objects. It is never thin."""
        wanted = [b"want " + oid for oid in wants]
        had = [*(b"have " + oid for oid in haves), b"done"]
        wanted += [b"filter " + filter_spec.encode()] if filter_spec else []
        if self._advertised is None:
            body = self._command(b"fetch", [b"ofs-delta", b"no-progress", *wanted, *had])
        elif b"side-band-64k" in self._capabilities:
            usable = (b"side-band-64k", b"ofs-delta", b"no-progress", b"filter", b"object-format=sha256")
            wanted[0] += b"".join(b" " + each for each in usable if each in self._capabilities)
            body = _packets(wanted) + FLUSH + _packets(had)
        else:
            raise self.failure("is too old: it lacks side-band-64k")
        with self._naming_the_origin():
            async with self._post(body) as reader:
                has_begun = False
                while (line := await self._read(reader)) is not None or not has_begun:
                    if line and line[0] == pktline.DATA_BAND:
                        has_begun = True
                        yield line[1:]
                    elif line and line.startswith(b"shallow"):
                        raise self._shallow()

    def failure(self, what: str, kind: type[OriginFailed] = OriginFailed) -> OriginFailed:
        return kind(f"the origin {self._origin.url} {what}")

    async def _discover(self) -> aiohttp.ClientResponse:
        for _ in range(_MAX_REDIRECTS + 1):
            url = f"{self._url}{_DISCOVERY}?service=git-upload-pack"
            response = await self._session.get(url, allow_redirects=False)
            if (
                response.status == 200
                and response.content_type == "application/x-git-upload-pack-advertisement"
            ):
                return response
            response.close()
            if response.status not in (301, 302, 303, 307, 308):
                raise self._http_failure(response)
            self._url = self._redirected(urljoin(url, response.headers.get("Location", "")))
        raise self.failure("redirects too many times")

    def _redirected(self, location: str) -> str:
        here, there = urlsplit(self._url), urlsplit(location)
        ports = [each.port or {"http": 80, "https": 443}.get(each.scheme) for each in (here, there)]
        is_same = here.scheme == there.scheme and ports[0] == ports[1]
        is_upgrade = (here.scheme, there.scheme, *ports) == ("http", "https", 80, 443)
        place = f"{there.scheme}://{there.netloc.rpartition('@')[2]}"
        if there.hostname != here.hostname or not (is_same or is_upgrade):
            raise self.failure(f"redirects to another host, {place[:200]!a}, which is not followed")
        if not there.path.endswith(_DISCOVERY):
            raise self.failure("redirects to a page that is not Git's; it may need credentials")
        return place + there.path.removesuffix(_DISCOVERY)

    async def _read_handshake(self, reader: pktline.PacketReader) -> None:
        line = await self._read(reader)
        if line and line.startswith(b"# service="):
            await self._read(reader)
            line = await self._read(reader)
        if line in (b"version 2", b"version 2\n"):
            self._capabilities = [each async for each in self._lines(reader)]
            return
        first, _, offered = (line or b"").removesuffix(b"\n").partition(b"\0")
        self._capabilities = offered.split()

        async def refs() -> AsyncIterator[bytes]:
            if first:
                yield first
                async for each in self._lines(reader):
                    yield each

        self._advertised = refs()

    async def _ls_refs(self) -> AsyncIterator[bytes]:
        unborn = [b"unborn"] if b"ls-refs=unborn" in self._capabilities else []
        async with self._post(self._command(b"ls-refs", [b"symrefs", *unborn])) as reader:
            async for line in self._lines(reader):
                yield line

    def _command(self, name: bytes, arguments: list[bytes]) -> bytes:
        formats = [each for each in self._capabilities if each.startswith(b"object-format=")]
        return _packets([b"command=" + name, *formats]) + DELIMITER + _packets(arguments) + FLUSH

    @asynccontextmanager
    async def _post(self, body: bytes) -> AsyncIterator[pktline.PacketReader]:
        headers = {
            "Content-Type": "application/x-git-upload-pack-request",
            "Accept": "application/x-git-upload-pack-result",
        }
        async with self._session.post(
            f"{self._url}/git-upload-pack", data=body, headers=headers, allow_redirects=False
        ) as response:
            if response.status != 200:
                raise self._http_failure(response)
            yield pktline.PacketReader(response.content.iter_any())

    async def _lines(self, reader: pktline.PacketReader) -> AsyncIterator[bytes]:
        while (line := await self._read(reader)) is not None:
            yield line.removesuffix(b"\n")

    async def _read(self, reader: pktline.PacketReader) -> bytes | None:
        line = await reader.read()
        if line and (line.startswith(b"ERR ") or line[0] == pktline.ERROR_BAND):
            message = line[4:] if line.startswith(b"ERR ") else line[1:]
            raise self.failure(f"says: {printable(message[:300].strip())}", OriginRefused)
        return line

    def _http_failure(self, response: aiohttp.ClientResponse) -> OriginFailed:
        if response.status == 200:
            return self.failure("is not a repository that speaks Git's smart HTTP protocol")
        if response.status not in (401, 403):
            return self.failure(f"answers HTTP {response.status}")
        if self._is_locked_out:
            why = "needs credentials, and the stored ones were sealed with another cluster secret"
        else:
            why = "refuses the credentials" if self._origin.credentials else "needs credentials"
        return self.failure(f"{why} (HTTP {response.status}); give them as https://USER:PASSWORD@HOST/PATH")

    def _shallow(self) -> OriginFailed:
        return self.failure("is a shallow clone, so it lacks part of its history")

    @contextmanager
    def _naming_the_origin(self) -> Iterator[None]:
        try:
            yield
        except TimeoutError:
            raise self.failure("does not answer") from None
        except aiohttp.ClientSSLError as error:
            raise self.failure(f"has no trusted TLS: {reason(error.__cause__ or error)}") from None
        except aiohttp.ClientConnectorDNSError:
            raise self.failure("cannot be reached: its name is not known") from None
        except aiohttp.ClientConnectorError:
            raise self.failure("cannot be reached: no connection could be made") from None
        except (aiohttp.ClientError, OSError):
            raise self.failure("broke off its answer") from None
        except (InvalidRequest, ValueError):
            raise self.failure("gave an answer that is cut off, or is not in Git's protocol") from None


def _packets(lines: Collection[bytes]) -> bytes:
    return b"".join(packet(line + b"\n") for line in lines)
