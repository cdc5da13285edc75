"""The HTTP requests to an origin, with their redirects, credentials and timeouts."""

import asyncio
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from urllib.parse import unquote_to_bytes, urlsplit

import aiohttp
from aiohttp.abc import AbstractCookieJar
from yarl import URL

from millpond.cluster.errors import OriginFailed
from millpond.cluster.runtime.egress import proxy_for
from millpond.node.git.origin import auth, connections, lfs_batch, redirects, text, urls
from millpond.node.git.origin.auth import Login, Plain
from millpond.node.git.origin.failures import Failures, HttpFailure, NotFollowed
from millpond.node.git.origin.redirects import Site
from millpond.node.git.origin.timeouts import Timeout, Timeouts

GIT_VERSION = "git/2.54.0"
"""Some origins speak Git's protocol only to a client with such a name, and some parse the three numbers."""

_DISCOVERY, _SERVICE = "/info/refs", "service=git-upload-pack"
_LONGEST_HEADER = 100 * 1024
_ERROR_TEXT_TIMEOUT = 5.0
_HOW_TO_LOG_IN = "give them as https://USER:PASSWORD@HOST/PATH"


class Body:
    """A successful response, as chunks. `timeout` is the silence allowed before each, and may be changed."""

    def __init__(self, response: aiohttp.ClientResponse, timeout: Timeout, failures: Failures) -> None:
        self._response = response
        self._failures = failures
        self.timeout = timeout
        self.url = response.url
        self.content_type = response.content_type.lower()
        self.content_range = response.headers.get("Content-Range", "")
        self.length = response.content_length
        self.has_length = "Content-Length" in response.headers or "Transfer-Encoding" in response.headers
        """If not, a cut connection looks like the end."""

    def __aiter__(self) -> "Body":
        return self

    async def __anext__(self) -> bytes:
        with self._failures.of_the_network(self.timeout.complaint):
            async with asyncio.timeout(self.timeout.seconds):
                chunk = await self._response.content.readany()
        if not chunk:
            raise StopAsyncIteration
        return chunk

    def close(self) -> None:
        self._response.release()


class Transport:
    """Credentials go only to the site that they were given for. `request` follows no redirect."""

    def __init__(
        self,
        url: str,
        credentials: bytes | None,
        timeouts: Timeouts,
        failures: Failures,
        *,
        is_locked_out: bool = False,
    ) -> None:
        """`is_locked_out` says that there are credentials, but that they cannot be decrypted."""
        self.timeouts = timeouts
        self._given = self._base = url
        self._failures = failures
        self._is_locked_out = is_locked_out
        self._has_answered = False
        self._logins: dict[Site, Login] = {}
        with failures.of_the_network(""):
            self._home = Site.of(urls.as_sent(url))
        if credentials:
            self._logins[self._home] = Login(credentials)
            failures.redactor.hide(credentials)
        self._resolver = connections.PinnedResolver()
        connector = connections.connector(self._resolver)
        self._session = _session(connector, aiohttp.CookieJar(unsafe=True, quote_cookie=False), timeouts)
        self._cookieless = _session(connector, aiohttp.DummyCookieJar(), timeouts)

    @property
    def bases(self) -> tuple[str, str]:
        """The repository's URL as it was given, and where `discover` found it."""
        return self._given, self._base

    @property
    def credentials_were_refused(self) -> bool:
        """The origin has answered only without them."""
        return any(login.scheme is Plain.ANONYMOUS for login in self._logins.values())

    async def close(self) -> None:
        await self._session.close()
        await self._cookieless.close()
        await self._resolver.close()

    async def discover(self) -> Body:
        """Ask for the refs. Later requests go to the place that this one was redirected to."""
        # As in git, a URL with a query takes the rest of the path at the end of that query.
        url = urls.as_sent(f"{self._base}{_DISCOVERY}{'&' if '?' in self._base else '?'}{_SERVICE}")
        url, response = await self._through_redirects("GET", url, {"Git-Protocol": "version=2"})
        body = await self._body_of(response)
        if (base := _base_of(url)) is None:
            body.close()
            raise self._failures.plain(
                f"redirects to {self._shown(str(url))}, a page that is not Git's; it may need credentials"
            )
        self._base = base
        return body

    @asynccontextmanager
    async def request(
        self, path: str, headers: Mapping[str, str] | None = None, data: bytes | None = None
    ) -> AsyncIterator[Body]:
        """A GET of a path in the repository, or a POST if there is data."""
        method, url = "GET" if data is None else "POST", urls.as_sent(f"{self._base}/{path}")
        async with await self._authenticated(method, url, headers or {}, data) as response:
            yield await self._body_of(response)

    async def post_through_redirects(self, url: str, headers: Mapping[str, str], data: bytes) -> Body:
        _, response = await self._through_redirects("POST", urls.as_sent(url), headers, data)
        return await self._body_of(response)

    async def get_as_given(
        self, url: URL, headers: Mapping[str, str], failures: Failures
    ) -> aiohttp.ClientResponse:
        """It adds no credentials and no cookies, and returns a response of any status."""
        return await self._send(self._cookieless, failures, "GET", url, headers, None)

    def login_for(self, url: URL) -> dict[str, str]:
        """The headers that a GET needs. There are none unless the credentials are for that site."""
        login = self._logins.get(Site.of(url))
        return login.headers(login.scheme, "GET", url.raw_path_qs, b"") if login else {}

    async def fault_in_step(self, here: Site, there: Site) -> str | None:
        """Why one site may not send the node to the other."""
        fault = redirects.fault_in_scheme(here, there)
        if not fault and here.host != there.host:
            addresses = [await self._resolver.addresses(site.host) for site in (here, there)]
            fault = redirects.fault_in_addresses(*addresses)
        return fault

    async def _through_redirects(
        self, method: str, url: URL, headers: Mapping[str, str], data: bytes | None = None
    ) -> tuple[URL, aiohttp.ClientResponse]:
        for _ in range(redirects.MOST + 1):
            response = await self._authenticated(method, url, headers, data)
            if response.status not in redirects.STATUSES or "Location" not in response.headers:
                return url, response
            response.release()
            url = await self._follow(url, response.headers["Location"])
        raise self._failures.make("redirects too many times", NotFollowed)

    async def _follow(self, url: URL, location: str) -> URL:
        try:
            location = urls.absolute(url, location)
            target = urls.as_sent(location)
            here, there = Site.of(url), Site.of(target)
        except ValueError:
            raise self._failures.make("redirects to an invalid URL", NotFollowed) from None
        if fault := await self.fault_in_step(here, there):
            raise self._failures.make(
                f"redirects to {self._shown(location)}, which is not followed, because {fault}", NotFollowed
            )
        if not here.shares_credentials_with(there):
            # A cookie can stand for a login, and would go to any port of its host.
            self._session.cookie_jar.clear()
        elif here in self._logins:
            self._logins[there] = self._logins[here]
        user, colon, password = urlsplit(location).netloc.rpartition("@")[0].partition(":")
        if user and (colon or there not in self._logins):
            written = f"{user}:{password}".encode(errors="surrogateescape")
            self._logins[there] = Login(credentials := unquote_to_bytes(written))
            name, _, word = credentials.partition(b":")
            self._failures.redactor.hide_as_written(
                written, credentials, word, name if len(name) > 3 else b""
            )
        return target

    async def _authenticated(
        self, method: str, url: URL, headers: Mapping[str, str], data: bytes | None = None
    ) -> aiohttp.ClientResponse:
        """The first response that is no error."""
        login = self._logins.get(Site.of(url))
        scheme: auth.Scheme | None = login.scheme if login else Plain.ANONYMOUS
        refused: list[tuple[auth.Scheme, int]] = []
        failures: list[HttpFailure] = []
        while scheme:
            authorization = login.headers(scheme, method, url.raw_path_qs, data or b"") if login else {}
            response = await self._send(
                self._session, self._failures, method, url, {**headers, **authorization}, data
            )
            if response.status < 400:
                if login:
                    login.scheme = scheme
                return response
            failure = await self._failure_of(response)
            # What the origin says to the credentials matters more than what it says to their absence.
            if authorization or not failures:
                failures.append(failure)
            refused.append((scheme, response.status))
            scheme = auth.next_scheme(refused, _challenges(response)) if login else None
        raise failures[-1]

    async def _send(
        self,
        session: aiohttp.ClientSession,
        failures: Failures,
        method: str,
        url: URL,
        headers: Mapping[str, str],
        data: bytes | None,
    ) -> aiohttp.ClientResponse:
        async def send() -> aiohttp.ClientResponse:
            return await session.request(
                method, url, headers=headers, data=data, allow_redirects=False, proxy=proxy_for(str(url))
            )

        timeout = self.timeouts.silence if self._has_answered else self.timeouts.first_response
        with failures.of_the_network(timeout.complaint):
            async with asyncio.timeout(timeout.seconds):
                try:
                    response = await send()
                except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError):
                    if not self._has_answered:
                        raise
                    # The origin may have closed an idle connection. No request changes anything.
                    response = await send()
        self._has_answered = True
        return response

    async def _body_of(self, response: aiohttp.ClientResponse) -> Body:
        if response.status >= 300:
            raise await self._failure_of(response)
        return Body(response, self.timeouts.silence, self._failures)

    async def _failure_of(self, response: aiohttp.ClientResponse) -> HttpFailure:
        async with response:
            said = await self._text_of(response)
        what = self._explained(response, has_text=bool(said))
        return self._failures.of_response(f"{what}. It says: {said}" if said else what, response)

    def _explained(self, response: aiohttp.ClientResponse, *, has_text: bool) -> str:
        status, site = response.status, Site.of(response.url)
        answer = f"answers HTTP {status}"
        if status in redirects.STATUSES and (location := response.headers.get("Location")):
            return f"redirects to {self._shown(location)}, but only its first request may be redirected"
        if not self._home.shares_credentials_with(site):
            moved = f"redirects to {self._shown(str(response.url))}, which {answer}"
            hint = "; credentials are not sent to another host, so give them with the new URL"
            return moved + hint if status in (401, 403) else moved
        if self._is_locked_out and status in (401, 403, 404):
            why = "needs credentials, and the stored ones were sealed with another cluster secret"
            return f"{why} (HTTP {status}); {_HOW_TO_LOG_IN}"
        if status == 401:
            schemes = {name for name, _ in _challenges(response)}
            if schemes & {"ntlm", "negotiate"} and not schemes & {"basic", "digest"}:
                return "asks for NTLM or Negotiate (HTTP 401), but only Basic and Digest are supported"
            why = "refuses the credentials" if site in self._logins else "needs credentials"
            return f"{why} (HTTP 401); {_HOW_TO_LOG_IN}"
        if status == 403 and not has_text and site not in self._logins:
            return f"{answer}; if it wants credentials, {_HOW_TO_LOG_IN}"
        return answer

    async def _text_of(self, response: aiohttp.ClientResponse) -> str:
        """Git too shows only plain text, and git-lfs the message in its JSON."""
        is_packet = response.content_type.lower().startswith("application/x-git-")
        is_lfs = response.content_type.lower() == lfs_batch.MEDIA_TYPE
        if not (is_packet or is_lfs) and response.content_type.lower() != "text/plain":
            return ""
        said = b""
        timeout = Timeout(min(_ERROR_TEXT_TIMEOUT, self.timeouts.silence.seconds))
        with suppress(OriginFailed, TimeoutError):
            async with asyncio.timeout(timeout.seconds):
                async for chunk in Body(response, timeout, self._failures):
                    if len(said := said + chunk) >= text.LONGEST_READ:
                        break
            said = said.partition(b"ERR ")[2] if is_packet else said
            said = lfs_batch.message_in(said) if is_lfs else said
            return self._failures.redactor.line(said, response.charset)
        return ""

    def _shown(self, url: str) -> str:
        """Without its query, which may have a token, and without what git adds to a repository's URL."""
        start, slashes, rest = url.partition("?")[0].partition("//")
        host, slash, path = rest.partition("/")
        url = f"{start}{slashes}{host.rpartition('@')[2]}{slash}{path}".removesuffix(_DISCOVERY)
        return self._failures.redactor.line(url.encode(errors="replace"))


def _session(
    connector: aiohttp.TCPConnector, cookies: AbstractCookieJar, timeouts: Timeouts
) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        connector=connector,
        headers={"User-Agent": f"{GIT_VERSION} (millpond)", "Pragma": "no-cache"},
        cookie_jar=cookies,
        timeout=aiohttp.ClientTimeout(total=None, connect=timeouts.connect),
        max_line_size=_LONGEST_HEADER,
        max_field_size=_LONGEST_HEADER,
    )


def _challenges(response: aiohttp.ClientResponse) -> auth.Challenges:
    return auth.parse_challenges(response.headers.getall("WWW-Authenticate", ()))


def _base_of(url: URL) -> str | None:
    """The repository's URL, from that of its refs."""
    for mark in "?&":
        if (base := str(url).removesuffix(f"{_DISCOVERY}{mark}{_SERVICE}")) != str(url):
            return base
    place = str(url).partition("?")[0]
    return place.removesuffix(_DISCOVERY) if place.endswith(_DISCOVERY) else None
