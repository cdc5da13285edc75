"""The receiver of a webhook or a pre-receive check, and a call to it, signed as in Standard Webhooks."""

import asyncio
import base64
import binascii
import hmac
import secrets
import string
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from urllib.parse import quote, urlsplit

import aiohttp
import msgspec
from yarl import URL

from millpond.cluster.api.events import Event
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import remotes
from millpond.cluster.runtime.egress import basic_authorization, proxy_for
from millpond.cluster.security import sealing
from millpond.cluster.security.secret import ClusterSecret
from millpond.cluster.security.tls import reason

TIMEOUT = 10.0
_PREFIX = "whsec_"


class CallFailed(Exception):
    """Its message repeats neither the URL nor anything that the receiver said."""


class Target(msgspec.Struct, frozen=True):
    """It is stored as JSON, sealed."""

    url: str
    credentials: bytes | None
    secret: str

    def __repr__(self) -> str:
        return "Target(...)"

    @classmethod
    def parse(cls, url: str, secret: str | None) -> "Target":
        address, mark, query = url.strip().partition("?")
        remote = remotes.parse_url(address, "url")
        if len(query) > 2000 or not all("!" <= char <= "~" and char != "#" for char in query):
            raise InvalidRequest("url has a query that is too long, or is not percent-encoded")
        parts = urlsplit(remote.url)
        # Only what is not ASCII is encoded, since the rest may be so already.
        path = quote(urlsplit(address).path or "/", safe=string.punctuation)
        try:
            place = URL(f"{parts.scheme}://{parts.netloc}")
        except ValueError:
            raise InvalidRequest("url has no valid host and port") from None
        made = secret or _PREFIX + base64.b64encode(secrets.token_bytes(32)).decode()
        _key_of(made)
        return cls(f"{place}{path}{mark}{query}", remote.credentials, made)

    def seal(self, secret: ClusterSecret) -> bytes:
        return sealing.seal(secret, msgspec.json.encode(self))

    @classmethod
    def unseal(cls, secret: ClusterSecret, sealed: bytes) -> "Target | None":
        """None if another cluster secret sealed it."""
        plain = sealing.unseal(secret, sealed)
        return None if plain is None else msgspec.json.decode(plain, type=cls)

    async def deliver(self, session: aiohttp.ClientSession, event: Event) -> str | None:
        """Returns why it failed, if it did."""
        try:
            async with self.post(session, event.id, msgspec.json.encode(event), TIMEOUT):
                return None
        except CallFailed as failure:
            return str(failure)

    @asynccontextmanager
    async def post(
        self, session: aiohttp.ClientSession, name: str, body: bytes, timeout: float
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Yields a response with a 2xx status. `name` is the same in each repeat of the call."""
        now = int(time.time())
        signature = hmac.digest(_key_of(self.secret), f"{name}.{now}.".encode() + body, "sha256")
        headers = {
            "Content-Type": "application/json",
            "Webhook-Id": name,
            "Webhook-Timestamp": str(now),
            "Webhook-Signature": "v1," + base64.b64encode(signature).decode(),
            **basic_authorization(self.credentials),
        }
        try:
            async with (
                asyncio.timeout(timeout),
                session.post(
                    URL(self.url, encoded=True),
                    data=body,
                    headers=headers,
                    allow_redirects=False,
                    proxy=proxy_for(self.url),
                    timeout=aiohttp.ClientTimeout(total=None),
                ) as response,
            ):
                if not 200 <= response.status < 300:
                    raise CallFailed(f"it answered HTTP {response.status}")
                yield response
        except TimeoutError:
            raise CallFailed(f"it did not answer within {timeout:g} s") from None
        except aiohttp.ClientSSLError as error:
            raise CallFailed(f"it has no trusted TLS: {reason(error.__cause__ or error)}") from None
        except aiohttp.ClientConnectorError:
            raise CallFailed("no connection could be made") from None
        except (aiohttp.ClientError, OSError, ValueError):
            raise CallFailed("the connection broke, or the answer was not HTTP") from None


def new_session() -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(limit=0),
        cookie_jar=aiohttp.DummyCookieJar(),
        headers={"User-Agent": "millpond"},
    )


def _key_of(secret: str) -> bytes:
    if not secret.startswith(_PREFIX):
        return secret.encode()
    try:
        return base64.b64decode(secret.removeprefix(_PREFIX), validate=True)
    except (binascii.Error, ValueError):
        raise InvalidRequest(f"a secret that begins with {_PREFIX} must go on in base64") from None
