"""The HTTP around a fetch from an origin: credentials, redirects, timeouts, and the origin's own words."""

import base64
import hashlib
import re
import threading
import time
from urllib.parse import quote
from urllib.request import parse_http_list, parse_keqv_list

import pytest
from yarl import URL

from millpond.cluster.errors import InvalidRequest, OriginFailed
from millpond.cluster.git import remotes
from millpond.cluster.git.pktline import FLUSH, error_packet, packet
from millpond.node.git.origin import redirects
from millpond.node.git.origin.connections import PinnedResolver
from millpond.node.git.origin.redirects import Site
from millpond.node.git.origin.text import LONGEST_READ, Redactor
from millpond.node.git.origin.timeouts import Timeouts
from tests.imports.fetching import Fetcher, mirror, text

USER, PASSWORD = "annabel", "hush/hüsh w+rd"
USERINFO = f"{USER}:{quote(PASSWORD, safe='')}"
BASIC = "Basic " + base64.b64encode(f"{USER}:{PASSWORD}".encode()).decode()


@pytest.fixture
def origin(origin):
    origin.work.history(1)
    return origin


def challenge(value='Basic realm="git"'):
    return text(401, "Log in", **{"WWW-Authenticate": value})


def digest(algorithm, protection):
    """Each nonce serves one request."""
    nonces, name = [0], {"MD5": "md5", "SHA-256": "sha256"}[algorithm.removesuffix("-sess")]

    def hashed(*parts):
        return hashlib.new(name, ":".join(parts).encode()).hexdigest()

    def front(request, backend):
        scheme, _, rest = request.headers.get("Authorization", "").partition(" ")
        nonce, stale = f"n{nonces[0]}", ""
        if scheme == "Digest":
            got, key = parse_keqv_list(parse_http_list(rest)), hashed(USER, "Code, review", PASSWORD)
            key = hashed(key, nonce, got["cnonce"]) if algorithm.endswith("-sess") else key
            middle = (got["nc"], got["cnonce"], got["qop"]) if protection else ()
            expected = hashed(key, nonce, *middle, hashed(request.method, request.path))
            if (got["response"], got["username"], got["opaque"]) == (expected, USER, "o"):
                nonces[0] += 1
                return backend(request)
            stale = ", stale=true" * (got["nonce"] != nonce)
        fields = (
            f'realm="Code, review", nonce="{nonce}", opaque="o", algorithm={algorithm}{protection}{stale}'
        )
        return challenge(f"Digest {fields}")

    return front


def only_posts_need_a_login(request, backend):
    is_allowed = request.method == "GET" or request.headers.get("Authorization") == BASIC
    return backend(request) if is_allowed else challenge()


def refusing_credentials(status):
    return lambda request, backend: (
        text(status, "") if "Authorization" in request.headers else backend(request)
    )


def credentials_only_after_a_challenge(status):
    challenged = []

    def front(request, backend):
        if "Authorization" not in request.headers:
            challenged.append(request)
            return challenge()
        return (
            backend(request) if challenged and request.headers["Authorization"] == BASIC else text(status, "")
        )

    return front


LOGINS = {
    "digest": lambda: digest("MD5", ', qop="auth"'),
    "old digest": lambda: digest("MD5", ""),
    "digest with a session": lambda: digest("SHA-256-sess", ', qop="auth,auth-int"'),
    "only on the POST": lambda: only_posts_need_a_login,
    "public, with a stale password": lambda: refusing_credentials(401),
    "public, and wants none": lambda: refusing_credentials(403),
    "only when asked": lambda: credentials_only_after_a_challenge(400),
    "only when asked, by 401": lambda: credentials_only_after_a_challenge(401),
}


@pytest.mark.parametrize("login", LOGINS)
async def test_credentials_work_wherever_they_work_for_git(origin, tmp_path, login):
    origin.front, url = LOGINS[login](), origin.url_with(USERINFO)
    assert await Fetcher(tmp_path).fetch(url) == mirror(tmp_path, url)


async def test_an_origin_that_never_challenges_gets_the_credentials_and_its_cookie(origin, tmp_path):
    def front(request, backend):
        if request.method == "POST":
            return backend(request) if request.headers.get("Cookie") == "server=a/1" else text(400, "")
        status, headers, body = backend(request)
        is_known = request.headers.get("Authorization") == BASIC
        return (status, headers | {"Set-Cookie": "server=a/1; Path=/"}, body) if is_known else text(404, "")

    origin.front = front
    assert (await Fetcher(tmp_path).fetch(origin.url_with(USERINFO))).refs == origin.refs()


async def test_a_wrong_password_is_tried_once_unasked_and_once_when_asked(origin, tmp_path):
    origin.credentials = "me:other"
    assert "refuses the credentials" in await Fetcher(tmp_path).failure(origin.url_with(USERINFO))
    assert ["Authorization" in headers for _, headers, _ in origin.requests] == [True, False, True]
    origin.front = lambda *_: challenge("Negotiate, NTLM")
    assert "only Basic and Digest" in await Fetcher(tmp_path).failure(origin.url_with(USERINFO))


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
async def test_a_redirect_to_another_host_takes_no_credentials_along(origin, new_origin, tmp_path, host):
    old, target = new_origin(), origin.url.replace("127.0.0.1", host)
    old.front = lambda request, _: (
        text(301, "", Location=request.path.replace("/app/.git", target), **{"Set-Cookie": "login=1; Path=/"})
        if request.headers.get("Authorization") == BASIC
        else challenge()
    )
    url = old.url_with(USERINFO)
    assert (await Fetcher(tmp_path).fetch(url)).refs == origin.refs() and len(old.requests) == 1
    origin.credentials = f"{USER}:{PASSWORD}"
    message = await Fetcher(tmp_path).failure(url)
    assert f"redirects to {target}, which answers HTTP 401" in message
    assert not [headers for _, headers, _ in origin.requests if {"Authorization", "Cookie"} & set(headers)]


async def test_redirects_may_pass_through_any_page_but_must_end_at_a_repository(origin, tmp_path):
    hops = {"/old": "/gate?to=1", "/gate": f"{origin.url}/info/refs?service=git-upload-pack"}

    def front(request, backend):
        place = next((to for start, to in hops.items() if request.path.startswith(start)), None)
        if request.path.startswith("/sign-in"):
            return text(200, "<html>Sign in</html>", "text/html")
        return text(302, "", Location=place) if place else backend(request)

    origin.front, url = front, origin.url.replace("/app/.git", "/old")
    assert await Fetcher(tmp_path).fetch(url) == mirror(tmp_path, url)
    for hops["/gate"], cause in [
        ("/sign-in?state=private", "/sign-in, a page that is not Git's"),
        ("ftp://me:private@127.0.0.1/app", "ftp://127.0.0.1/app, which is not followed"),
        ("http://[private", "an invalid URL"),
        ("/old", "too many times"),
    ]:
        message = await Fetcher(tmp_path).failure(url)
        assert cause in message and "private" not in message


async def test_a_proxy_may_be_given_without_a_scheme(origin, tmp_path, monkeypatch):
    monkeypatch.setenv("http_proxy", URL(origin.url).authority)
    monkeypatch.setenv("no_proxy", "")
    assert (await Fetcher(tmp_path).fetch("http://origin.invalid/app/.git")).refs == origin.refs()


async def test_a_post_is_not_redirected(origin, tmp_path):
    origin.front = lambda request, backend: (
        text(307, "", Location="/new") if request.method == "POST" else backend(request)
    )
    assert "redirects to /new, but only its first request" in await Fetcher(tmp_path).failure(origin.url)


@pytest.mark.parametrize(
    ("here", "there", "is_followed", "takes_credentials"),
    [
        ("https://a.example", "https://A.example:443", True, True),
        ("http://a.example", "https://a.example", True, True),
        ("http://a.example:8080", "https://a.example", True, False),
        ("https://a.example", "https://a.example:8443", True, False),
        ("http://a.example", "https://b.a.example", True, False),
        ("https://a.example", "http://a.example", False, False),
    ],
)
def test_where_a_redirect_and_the_credentials_may_go(here, there, is_followed, takes_credentials):
    here, there = Site.of(URL(here)), Site.of(URL(there))
    assert (redirects.fault_in_scheme(here, there) is None) == is_followed
    assert here.shares_credentials_with(there) == takes_credentials


def test_no_redirect_leads_from_a_public_address_to_an_internal_one():
    public = ["11.0.0.1", "2a00::1", "::ffff:11.0.0.1", "64:ff9b::b00:1"]
    internal = ["127.0.0.1", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.0.1", "169.254.0.1", "100.64.0.1"]
    internal += [
        "::1",
        "::",
        "fe80::1%1",
        "fd00::1",
        "fec0::1",
        "::ffff:10.0.0.1",
        "64:ff9b::a00:1",
        "2002:a00:1::",
    ]
    for address in internal:
        for here in ([], [address, public[0]], *([each] for each in public)):
            assert redirects.fault_in_addresses(here, [public[0], address]), (here, address)
        assert redirects.fault_in_addresses(["10.0.0.1"], [address]) is None
    for here in ([], public, internal):
        assert redirects.fault_in_addresses(here, public) is None


async def test_a_loopback_address_is_recognised_in_any_spelling():
    for host in ("127.1", "2130706433", "0x7f.0.0.1", "app.localhost."):
        assert await PinnedResolver().addresses(host) == ["127.0.0.1"]


@pytest.mark.parametrize(
    "query", ["token=abc", "a=1", "access_token=a/b", "%74oken=abc&repo=app.git", "a@b/c", ""]
)
def test_a_query_that_may_be_a_secret_is_refused(query):
    with pytest.raises(InvalidRequest):
        remotes.parse_url(f"https://git.example/app.git?{query}", "url")


def at_the_pack(response):
    return lambda request, backend: response if b"want " in request.body else backend(request)


SAID = "An admin must allow your address"
RESULT = "application/x-git-upload-pack-result"


@pytest.mark.parametrize(
    "front",
    [
        lambda *_: text(403, f"{SAID}\n"),
        lambda *_: text(401, f"\x1b[31m{SAID}\x1b[0m\a"),
        lambda *_: text(503, SAID.encode("utf-16"), "text/plain; charset=utf-16"),
        lambda *_: text(404, SAID.replace(" ", "\r\n") + " and more" * 100_000, "text/plain; charset=none"),
        lambda *_: text(200, error_packet(SAID), "application/x-git-upload-pack-advertisement"),
        at_the_pack(text(429, f"{SAID}<html><body>")),
        at_the_pack(text(403, error_packet(SAID), RESULT)),
        at_the_pack(text(200, error_packet(SAID), RESULT)),
        at_the_pack(
            text(200, packet(b"packfile\n") + packet(b"\1PACK") + packet(b"\3" + SAID.encode()), RESULT)
        ),
        at_the_pack(text(200, packet(b"packfile\n") + packet(f"\2fatal: {SAID}\n".encode()), RESULT)),
    ],
)
async def test_the_origins_own_words_are_passed_on(origin, tmp_path, front):
    origin.front = front
    message = await Fetcher(tmp_path).failure(origin.url)
    assert f"says: {SAID}" in message and origin.url in message
    assert message.isprintable() and len(message) < 600 and not set("<[") & set(message)
    assert ("needs credentials" in message) == bool(re.search(r"\b401\b", message))


@pytest.mark.parametrize(("status", "cause"), [(502, "answers HTTP 502"), (200, "is not a Git repository")])
async def test_a_web_page_is_not_passed_on(origin, tmp_path, status, cause):
    for kind in ("text/html", "text/plain"):
        origin.front = lambda *_, kind=kind: text(status, "<!DOCTYPE html>\n<p>Sorry</p>\n", kind)
        message = await Fetcher(tmp_path).failure(origin.url)
        assert cause in message and "Sorry" not in message


async def test_an_origin_that_echoes_the_credentials_does_not_get_them_shown(origin, tmp_path):
    echo = f"No {USER} with {PASSWORD} in {BASIC}"
    for origin.front in (lambda *_: text(403, echo), at_the_pack(text(200, error_packet(echo), RESULT))):
        message = await Fetcher(tmp_path).failure(origin.url_with(USERINFO))
        assert message.endswith("says: No *** with *** in Basic ***")


@pytest.mark.parametrize(
    "form",
    [
        USER.upper(),
        USERINFO,
        quote(PASSWORD).lower(),
        quote(quote(PASSWORD)),
        quote(PASSWORD, safe="").replace("%20", "+"),
        PASSWORD.encode().decode("latin-1"),
        PASSWORD.replace("ü", "\\u00fc"),
        PASSWORD.replace("/", "\0/").replace(" ", "\n"),
        base64.b64encode(PASSWORD.encode()).decode(),
        base64.urlsafe_b64encode(USER.encode()).decode().rstrip("="),
        quote(BASIC[6:], safe=""),
        BASIC[6:20],
    ],
)
def test_credentials_are_hidden_in_any_form(form):
    redactor = Redactor()
    redactor.hide(f"{USER}:{PASSWORD}".encode())
    assert redactor.line(f"got '{form}' here".encode()) == "got '***' here"


@pytest.mark.timeout(60)
def test_backslashes_in_a_secret_do_not_make_the_search_exponential():
    secret, redactor = "\\" * 60 + "x", Redactor()
    redactor.hide(f"me:{secret}".encode())
    assert redactor.line(b"\\" * 120) == "\\" * 120
    for spelling in (secret, secret.replace("\\", "\\\\"), quote(secret)):
        assert redactor.line(f"bad {spelling}".encode()) == "bad ***"


def test_a_long_secret_that_is_cut_and_one_with_a_percent_sign_are_hidden():
    redactor, token = Redactor(), "t0ken" * 440
    redactor.hide(f"{token}:pass%25word".encode())
    assert redactor.line(f"bad:{token}{token}".encode()) == "bad:***"
    assert redactor.line(b"bad pass%2525word") == "bad ***"


def test_a_short_name_spoils_no_other_word_and_a_cut_shows_no_half_of_a_secret():
    redactor = Redactor()
    redactor.hide(b"me:password")
    redactor.hide(b"git:token")
    assert redactor.line(b"the name me is unknown to app.git") == "the name *** is unknown to app.git"
    assert redactor.line(b"see".ljust(LONGEST_READ - 5) + b"password") == "see"


@pytest.mark.parametrize("step", ["greeting", "pack", "middle"])
async def test_a_silent_origin_is_given_up_and_the_setting_is_named(origin, tmp_path, step):
    released = threading.Event()

    def pausing(body):
        yield body[:60]
        released.wait(60)

    def front(request, backend):
        if step != "greeting" and b"want " not in request.body:
            return backend(request)
        if step == "middle":
            return text(200, pausing(backend(request).body), RESULT)
        released.wait(60)
        return text(503, "")

    origin.front = front
    message = await Fetcher(tmp_path, timeouts=Timeouts.for_jobs(0.3)).failure(origin.url)
    released.set()
    assert "does not answer within 0.3 s (origin_timeout)" in message


async def test_a_lazy_fetch_waits_for_a_slow_pack_but_not_for_a_dead_origin(origin, tmp_path):
    fetcher = Fetcher(tmp_path, timeouts=Timeouts.for_lazy_fetches(60, 0.5))

    def slow(request, backend):
        if request.method == "GET":
            return text(200, packet(b"version 2") + packet(b"fetch") + FLUSH)
        time.sleep(0.6 * (b"want " in request.body))
        return backend(request)

    origin.front = slow
    assert (await fetcher.fetch(origin.url)).refs == origin.refs()
    with origin.stalled(), pytest.raises(OriginFailed, match=r"does not answer .*\(lazy_fetch_timeout\)"):
        await fetcher.fetch(origin.url)
