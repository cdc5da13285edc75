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

_MISSED_PROBES = 2
_CHUNK = 1024 * 1024
# OpenSSL's X509_V_ERR codes.
_OUT_OF_DATE, _WRONG_NAME = (9, 10), (62, 64)

ErrorReaders = Mapping[str, Callable[[bytes], MillpondError]]
"""By code, what makes an error from a body that has more than the code and a message."""


class Transport:
    def __init__(self, url: str, token: str | None, timeout: float, ca_file: Path | None = None) -> None:
        self.url, self._timeout = url.strip().rstrip("/"), timeout
        self.public_url = self.url
        """The router's `public_url`, once an answer has named one."""
        host = _host_of(self.url)
        self._headers = {"Accept": "application/json"}
        if token := (token or "").strip():
            if not (token.isascii() and token.isprintable()):
                raise InvalidRequest("the token has a line break, or another character that no token has")
            self._headers["Authorization"] = f"Bearer {token}"
        # No handler for redirects, which would carry the token to wherever they point.
        self._opener = urllib.request.OpenerDirector()
        self._opener.add_handler(urllib.request.HTTPHandler())
        context = None if ca_file is None else _trusting(ca_file)
        if self.url.lower().startswith("https:") or not _is_loopback(host):
            self._opener.add_handler(urllib.request.HTTPSHandler(context=context))
        if not _is_loopback(host):
            self._opener.add_handler(urllib.request.ProxyHandler())

    def exchange(
        self, method: str, route: str, body: bytes | None = None, key: str | None = None
    ) -> tuple[int, bytes]:
        """`key` is an Idempotency-Key."""
        return self._exchange(method, route, body, key, self._timeout)

    def call(
        self,
        method: str,
        route: str,
        body: bytes | None = None,
        *,
        patient: bool = False,
        key: str | None = None,
        errors: ErrorReaders | None = None,
    ) -> tuple[int, bytes]:
        """A success. A `patient` call outlasts the timeout for as long as the router shows signs of life."""
        status, response = (self._exchange_patiently if patient else self.exchange)(method, route, body, key)
        if 200 <= status < 300:
            return status, response
        raise self._refusal(method, status, response, errors)

    def download(self, route: str) -> Iterator[bytes]:
        with self._open("GET", route, None, self._headers, self._timeout) as response:
            if response.status != 200:
                raise self._refusal("GET", response.status, response.read())
            while chunk := response.read(_CHUNK):
                yield chunk
            # Only a read of the whole body notices that it is short.
            if response.length:
                raise Unavailable(f"the answer from {self.url} ended {response.length} bytes early")

    def upload(self, route: str, size: int, chunks: Iterable[bytes]) -> None:
        headers = self._headers | {"Content-Type": "application/octet-stream", "Content-Length": str(size)}
        with self._open("PUT", route, chunks, headers, self._timeout) as response:
            if not 200 <= response.status < 300:
                raise self._refusal("PUT", response.status, response.read())

    def _refusal(
        self, method: str, status: int, response: bytes, errors: ErrorReaders | None = None
    ) -> MillpondError:
        try:
            detail = msgspec.json.decode(response, type=ErrorBody).error
        except (msgspec.DecodeError, UnicodeDecodeError):
            if status in (502, 503, 504):
                return _unanswered(method, f"no router answered at {self.url} (HTTP {status})")
            if status == TooLarge.status:
                return TooLarge(f"a proxy at {self.url} refused the request as too large; raise its limit")
            return MillpondError(f"{self.url} answered HTTP {status}; is it a Millpond router?")
        return errors[detail.code](response) if errors and detail.code in errors else error_from(detail)

    def _exchange_patiently(
        self, method: str, route: str, body: bytes | None, key: str | None
    ) -> tuple[int, bytes]:
        outcome: Future[tuple[int, bytes]] = Future()

        def send() -> None:
            try:
                outcome.set_result(self._exchange(method, route, body, key, None))
            except Exception as error:
                outcome.set_exception(error)

        # A read that has timed out cannot be resumed, so this one has no limit and is watched from outside.
        threading.Thread(target=send, daemon=True).start()
        missed = 0
        while not wait([outcome], self._timeout).done:
            missed = 0 if self._is_alive() else missed + 1
            if missed >= _MISSED_PROBES and not outcome.done():
                raise _unanswered(method, f"no answer from {self.url}, which fails its health check too")
        return outcome.result()

    def _is_alive(self) -> bool:
        try:
            return self.exchange("GET", "/healthz")[0] not in (502, 503, 504)
        except Unavailable:
            return False

    def _exchange(
        self, method: str, route: str, body: bytes | None, key: str | None, timeout: float | None
    ) -> tuple[int, bytes]:
        headers = self._headers | ({} if body is None else {"Content-Type": "application/json"})
        if key is not None:
            headers["Idempotency-Key"] = quote(key, errors="surrogateescape")
        with self._open(method, route, body, headers, timeout) as response:
            return response.status, response.read()

    @contextmanager
    def _open(
        self,
        method: str,
        route: str,
        body: bytes | Iterable[bytes] | None,
        headers: dict[str, str],
        timeout: float | None,
    ) -> Iterator[http.client.HTTPResponse]:
        # A proxy may decode the slashes in the URL, but leaves a header alone.
        headers = headers | {SENT_PATH: route.partition("?")[0]}
        request = urllib.request.Request(self.url + route, body, headers, method=method)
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
            raise _unanswered(method, f"no answer from {self.url}: {_cause(error)}") from None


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


def _trusting(ca_file: Path) -> ssl.SSLContext:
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


def _unanswered(method: str, message: str) -> MillpondError:
    if method == "GET":
        return Unavailable(message)
    return OutcomeUnknown(f"{message}. The change may or may not have been made")
