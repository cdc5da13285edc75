"""HTTP to a router: sends one request, and turns every failure into a MillpondError."""

import http.client
import ssl
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote, urlsplit

import msgspec

from millpond.cluster.api.headers import PUBLIC_URL, SENT_PATH
from millpond.cluster.config.settings import is_loopback
from millpond.cluster.errors import (
    ErrorBody,
    InvalidRequest,
    MillpondError,
    OutcomeUnknown,
    StartupError,
    TooLarge,
    Unavailable,
    error_from,
)
from millpond.cluster.security.pem import read_certificates

_MAX_MISSED_PROBES = 2
_CHUNK = 1024 * 1024
# OpenSSL's X509_V_ERR codes.
_OUT_OF_DATE, _WRONG_NAME = (9, 10), (62, 64)

ErrorReaders = Mapping[str, Callable[[bytes], MillpondError]]
"""By error code, the function that builds the error from a body with more than a code and a message."""


class Transport:
    """Opens a connection for each request, so threads can share it. It never repeats a request.

    When a request gets no response, it raises Unavailable if nothing can have changed, and otherwise
    OutcomeUnknown.
    """

    def __init__(self, url: str, token: str | None, timeout: float, ca_file: Path | None = None) -> None:
        self.url = url.strip().rstrip("/")
        self._timeout = timeout
        self.public_url = self.url
        """The router's `public_url`, once a response has named one."""
        host = _host_of(self.url)
        self._headers = {"Accept": "application/json"}
        if token := (token or "").strip():
            if not (token.isascii() and token.isprintable()):
                raise InvalidRequest("the token has a line break, or another character that no token has")
            self._headers["Authorization"] = f"Bearer {token}"
        # There is no handler for redirects, which would send the token to wherever they point.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        context = None if ca_file is None else _tls_context(ca_file)
        if self.url.lower().startswith("https:") or not _is_loopback(host):
            self._opener.add_handler(urllib.request.HTTPSHandler(context=context))
        if not _is_loopback(host):
            self._opener.add_handler(urllib.request.ProxyHandler())

    def exchange(
        self, method: str, endpoint: str, body: bytes | None = None, key: str | None = None
    ) -> tuple[int, bytes]:
        """Return the status and the body, even of an error. `key` is the Idempotency-Key."""
        return self._exchange(method, endpoint, body, key, self._timeout)

    def call(
        self,
        method: str,
        endpoint: str,
        body: bytes | None = None,
        *,
        slow: bool = False,
        key: str | None = None,
        errors: ErrorReaders | None = None,
    ) -> tuple[int, bytes]:
        """Like `exchange`, but raise any error. A `slow` call has no timeout while /healthz responds."""
        status, response = (self._exchange_while_alive if slow else self.exchange)(
            method, endpoint, body, key
        )
        if 200 <= status < 300:
            return status, response
        raise self._error_in(method, status, response, errors)

    def download(self, endpoint: str) -> Iterator[bytes]:
        with self._open("GET", endpoint, None, self._headers, self._timeout) as response:
            if response.status != 200:
                raise self._error_in("GET", response.status, response.read())
            while chunk := response.read(_CHUNK):
                yield chunk
            # http.client notices a short body only when it is read in one call.
            if response.length:
                raise Unavailable(f"the answer from {self.url} ended {response.length} bytes early")

    def upload(self, endpoint: str, size: int, chunks: Iterable[bytes]) -> None:
        headers = self._headers | {"Content-Type": "application/octet-stream", "Content-Length": str(size)}
        with self._open("PUT", endpoint, chunks, headers, self._timeout) as response:
            if not 200 <= response.status < 300:
                raise self._error_in("PUT", response.status, response.read())

    def _error_in(
        self, method: str, status: int, response: bytes, errors: ErrorReaders | None = None
    ) -> MillpondError:
        try:
            detail = msgspec.json.decode(response, type=ErrorBody).error
        except (msgspec.DecodeError, UnicodeDecodeError):
            if status in (502, 503, 504):
                return _no_response(method, f"no router answered at {self.url} (HTTP {status})")
            if status == TooLarge.status:
                return TooLarge(f"a proxy at {self.url} refused the request as too large; raise its limit")
            return MillpondError(f"{self.url} answered HTTP {status}; is it a Millpond router?")
        return errors[detail.code](response) if errors and detail.code in errors else error_from(detail)

    def _exchange_while_alive(
        self, method: str, endpoint: str, body: bytes | None, key: str | None
    ) -> tuple[int, bytes]:
        outcome: Future[tuple[int, bytes]] = Future()

        def send() -> None:
            try:
                outcome.set_result(self._exchange(method, endpoint, body, key, None))
            except Exception as error:
                outcome.set_exception(error)

        # A read that has timed out cannot be resumed, so the thread reads with no timeout, and we probe.
        threading.Thread(target=send, daemon=True).start()
        missed = 0
        while not wait([outcome], self._timeout).done:
            missed = 0 if self._is_alive() else missed + 1
            if missed >= _MAX_MISSED_PROBES and not outcome.done():
                raise _no_response(method, f"no answer from {self.url}, which fails its health check too")
        return outcome.result()

    def _is_alive(self) -> bool:
        try:
            return self.exchange("GET", "/healthz")[0] not in (502, 503, 504)
        except Unavailable:
            return False

    def _exchange(
        self, method: str, endpoint: str, body: bytes | None, key: str | None, timeout: float | None
    ) -> tuple[int, bytes]:
        headers = self._headers | ({} if body is None else {"Content-Type": "application/json"})
        if key is not None:
            headers["Idempotency-Key"] = quote(key, errors="surrogateescape")
        with self._open(method, endpoint, body, headers, timeout) as response:
            return response.status, response.read()

    @contextmanager
    def _open(
        self,
        method: str,
        endpoint: str,
        body: bytes | Iterable[bytes] | None,
        headers: dict[str, str],
        timeout: float | None,
    ) -> Iterator[http.client.HTTPResponse]:
        # A proxy may decode the slashes in the URL, but leaves a header alone.
        headers = headers | {SENT_PATH: endpoint.partition("?")[0]}
        request = urllib.request.Request(self.url + endpoint, body, headers, method=method)
        try:
            with self._opener.open(request, timeout=timeout) as response:
                with suppress(InvalidRequest):
                    if (named := response.headers.get(PUBLIC_URL)) and _host_of(named):
                        self.public_url = named
                yield response
        except urllib.error.URLError as error:
            # urllib wraps only what goes wrong before the whole request is sent.
            raise Unavailable(f"cannot reach {self.url}: {_cause(error.reason)}") from None
        except (OSError, http.client.HTTPException) as error:
            raise _no_response(method, f"no answer from {self.url}: {_cause(error)}") from None


def _host_of(url: str) -> str:
    if "@" in url:
        raise InvalidRequest("the URL must not hold a user name or password; give the token separately")
    try:
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and not set(url) & set(" ?#")
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return parts.hostname.encode("idna").decode()
    except ValueError:
        pass
    raise InvalidRequest(f"'{url}' is not a URL such as http://127.0.0.1:8400")


def _is_loopback(host: str) -> bool:
    return is_loopback(host) or host.endswith(".localhost")


def _tls_context(ca_file: Path) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cadata=read_certificates(ca_file, "CA file"))
    except StartupError as error:
        raise InvalidRequest(str(error)) from None
    except ssl.SSLError:
        raise InvalidRequest(f"the CA file {ca_file} has a certificate that is damaged") from None


def _cause(error: object) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        advice = (
            "use a name or an address that the certificate lists"
            if error.verify_code in _WRONG_NAME
            else "set MILLPOND_CA_FILE (ca_file in Python) to the certificate of the CA that signed it"
        )
        advice = "renew it, or set the clock" if error.verify_code in _OUT_OF_DATE else advice
        return f"its certificate is not trusted ({error.verify_message.rstrip('.')}); {advice}"
    return str(getattr(error, "strerror", None) or error)


def _no_response(method: str, message: str) -> MillpondError:
    if method == "GET":
        return Unavailable(message)
    return OutcomeUnknown(f"{message}. The change may or may not have been made")
