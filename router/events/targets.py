"""A webhook's receiver, and one signed delivery to it, as the Standard Webhooks specification has them."""

import base64
import binascii
import hmac
import secrets
import string
import time
from urllib.parse import quote, urlsplit

import aiohttp
import msgspec
from yarl import URL

from millpond.cluster.api.events import Event
from millpond.cluster.errors import InvalidRequest
from millpond.cluster.git import remotes
from millpond.cluster.runtime.egress import basic_authorization, proxy_for
from millpond.cluster.security.tls import reason

TIMEOUT = 10.0
_PREFIX = "whsec_"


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

    async def deliver(self, session: aiohttp.ClientSession, event: Event) -> str | None:
        """Returns why it failed, if it did. No reason repeats the URL, or anything that the receiver said."""
        body = msgspec.json.encode(event)
        name = event.id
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
            async with session.post(
                URL(self.url, encoded=True),
                data=body,
                headers=headers,
                allow_redirects=False,
                proxy=proxy_for(self.url),
                timeout=aiohttp.ClientTimeout(total=TIMEOUT),
            ) as response:
                return None if 200 <= response.status < 300 else f"it answered HTTP {response.status}"
        except TimeoutError:
            return f"it did not answer within {TIMEOUT:g} s"
        except aiohttp.ClientSSLError as error:
            return f"it has no trusted TLS: {reason(error.__cause__ or error)}"
        except aiohttp.ClientConnectorError:
            return "no connection could be made"
        except (aiohttp.ClientError, OSError, ValueError):
            return "the connection broke, or the answer was not HTTP"


def _key_of(secret: str) -> bytes:
    if not secret.startswith(_PREFIX):
        return secret.encode()
    try:
        return base64.b64decode(secret.removeprefix(_PREFIX), validate=True)
    except (binascii.Error, ValueError):
        raise InvalidRequest(f"a secret that begins with {_PREFIX} must go on in base64") from None
