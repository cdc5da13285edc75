"""The errors of a conversation with an origin, and their wording."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import aiohttp

from millpond.cluster.errors import InvalidRequest, OriginFailed
from millpond.cluster.security.tls import reason
from millpond.node.git.origin.text import Redactor

E = TypeVar("E", bound=OriginFailed)


class OriginRefused(OriginFailed):
    """The origin is up, but will not give what was asked for."""


class HttpFailure(OriginFailed):
    """The origin answered with a status other than success."""

    http_status = 0
    retry_after: int | None = None
    """The seconds that the origin asks a client to wait."""

    @property
    def means_missing(self) -> bool:
        """For a file that they lack, some hosts answer 403, and some redirect to their front page."""
        return self.http_status < 500 and self.http_status not in (401, 407, 429)


class NotFollowed(OriginFailed):
    """A redirect or a link leads where no request may go, or to something other than what was asked for."""


class RequestTooLarge(OriginRefused):
    """A request for fewer objects may succeed."""


class ErrorPacket(Exception):
    """The origin's own words, from an ERR packet or the error band. They are not yet fit to be shown."""

    def __init__(self, said: bytes) -> None:
        self.said = said


class Unusable(Exception):
    """What is wrong with an answer that is well formed, as the rest of a sentence about the origin."""


SHALLOW = "is a shallow clone, so it lacks part of its history"


class Failures:
    """Every error that it makes names the origin. What the origin said goes through `redactor` first."""

    def __init__(self, url: str) -> None:
        self._subject = f"the origin {url}"
        self.redactor = Redactor()

    def about(self, part: str) -> "Failures":
        """For another server of the origin's. `part` goes between the origin and what has happened."""
        other = copy.copy(self)
        other._subject = f"{self._subject} {part}"
        return other

    def make(self, what: str, kind: type[E]) -> E:
        return kind(f"{self._subject} {what}")

    def plain(self, what: str) -> OriginFailed:
        return self.make(what, OriginFailed)

    def of_response(self, what: str, response: aiohttp.ClientResponse) -> HttpFailure:
        failure = self.make(what, HttpFailure)
        failure.http_status = response.status
        if re.fullmatch("[0-9]{1,9}", seconds := response.headers.get("Retry-After", "")):
            failure.retry_after = int(seconds)
        return failure

    @contextmanager
    def of_the_network(self, timed_out: str) -> Iterator[None]:
        try:
            yield
        except (aiohttp.ConnectionTimeoutError, aiohttp.ClientConnectorError) as error:
            raise self.plain(_why_unreachable(error)) from None
        except TimeoutError:
            raise self.plain(timed_out) from None
        except aiohttp.ClientHttpProxyError as error:
            raise self.plain(f"cannot be reached: the proxy answers HTTP {error.status}") from None
        except (aiohttp.ClientResponseError, ValueError):
            raise self.plain("cannot be understood: its URL or its answer is not valid HTTP") from None
        except (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError):
            raise self.plain("broke off its answer") from None

    @contextmanager
    def of_the_protocol(self) -> Iterator[None]:
        try:
            yield
        except ErrorPacket as error:
            said = self.redactor.line(error.said)
            raise self.make(f"says: {said}" if said else "refuses the request", OriginRefused) from None
        except Unusable as error:
            raise self.plain(str(error)) from None
        except InvalidRequest:
            raise self.plain("gave an answer that is cut off, or is not in Git's protocol") from None


def _why_unreachable(error: aiohttp.ClientError) -> str:
    match error:
        case aiohttp.ClientSSLError():
            return f"has no trusted TLS: {reason(error.__cause__ or error)}"
        case aiohttp.ClientConnectorDNSError():
            return "cannot be reached: its name is not known"
        case aiohttp.ClientProxyConnectionError():
            return "cannot be reached: no connection to the proxy could be made"
        case aiohttp.ConnectionTimeoutError():
            return "does not answer an attempt to connect"
    return "cannot be reached: no connection could be made"
