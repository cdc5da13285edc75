"""Another Git server: stock `git http-backend` on loopback, which can be made to misbehave."""

import base64
import gzip
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit

from tests.harness.git import ENVIRONMENT, GIT, Work, git, parse_refs


class Request(NamedTuple):
    method: str
    path: str
    headers: object
    body: bytes
    """With any gzip undone."""


class Response(NamedTuple):
    status: int
    headers: dict
    body: object = b""
    """Bytes, or an iterable of them."""


class Origin:
    """It serves the working copy `work`."""

    def __init__(self, folder, port, object_format="sha1"):
        self.work, self._port = Work.init(folder / "app", object_format), port
        self.work.git("config", "uploadpack.allowFilter", "true")
        self.work.git("config", "uploadpack.allowAnySHA1InWant", "true")
        self.protocol, self.credentials = 2, None
        """The protocol is 0, 1, 2 or "dumb"."""
        self.redirects = {}
        """From the start of a path to what takes its place."""
        self.requests = []
        """As (path, headers, body)."""
        self.cut_after = None
        self.lfs = None
        """What answers under info/lfs, in place of git: a `MockLfs`."""
        self.front = lambda request, backend: backend(request)
        """Stands before git. It gets a Request, and returns a Response."""
        self._may_greet, self._may_pack = threading.Event(), threading.Event()
        self._may_greet.set()
        self._may_pack.set()
        self._server = None

    @property
    def url(self):
        return f"http://127.0.0.1:{self._port}/app/.git"

    @property
    def pack_requests(self):
        """For each, the ids that it wanted."""
        wanted = ([part[:40].decode() for part in body.split(b"want ")[1:]] for _, _, body in self.requests)
        return [oids for oids in wanted if oids]

    def url_with(self, userinfo):
        return self.url.replace("://", f"://{userinfo}@")

    def refs(self):
        return parse_refs(git(self.work.path, "for-each-ref", "--format=%(objectname) %(refname)"))

    def start(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), _Handler)
        self._server.origin = self
        threading.Thread(target=self._server.serve_forever, args=[0.01]).start()
        return self

    def stop(self):
        if server := self._server:
            self._server = None
            server.shutdown()
            server.server_close()

    @contextmanager
    def down(self):
        self.stop()
        yield
        self.start()

    @contextmanager
    def stalled(self, *, at_packs=False):
        """It takes requests, and answers none of them, or none that asks for a pack."""
        latch = self._may_pack if at_packs else self._may_greet
        latch.clear()
        try:
            yield
        finally:
            latch.set()

    def answer(self, handler):
        body = handler.rfile.read(int(handler.headers.get("Content-Length", 0)))
        if handler.headers.get("Content-Encoding") == "gzip":
            body = gzip.decompress(body)
        self.requests.append((handler.path, handler.headers, body))
        (self._may_pack if b"want " in body else self._may_greet).wait(60)
        _reply(
            handler, self.front(Request(handler.command, handler.path, handler.headers, body), self._serve)
        )

    def _serve(self, request):
        for old, new in self.redirects.items():
            if request.path.startswith(old):
                return Response(302, {"Location": new + request.path.removeprefix(old)})
        expected = self.credentials and "Basic " + base64.b64encode(self.credentials.encode()).decode()
        if expected and request.headers.get("Authorization") != expected:
            return Response(401, {"WWW-Authenticate": 'Basic realm="origin"'})
        # As a proxy, it gets the whole URL.
        _, _, path, query, _ = urlsplit(request.path)
        if self.lfs and "/info/lfs/" in path:
            return self.lfs.answer(request)
        if self.protocol == "dumb":
            file = self.work.path.parent / path.lstrip("/")
            return Response(200, {}, file.read_bytes()) if file.is_file() else Response(404, {})
        version = {0: "", 1: "version=1", 2: request.headers.get("Git-Protocol", "")}[self.protocol]
        env = ENVIRONMENT | {
            "GIT_PROJECT_ROOT": str(self.work.path.parent),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": version,
            "REQUEST_METHOD": request.method,
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": request.headers.get("Content-Type", ""),
            "CONTENT_LENGTH": str(len(request.body)),
        }
        said = subprocess.run([GIT, "http-backend"], input=request.body, env=env, capture_output=True).stdout
        head, _, rest = said.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        cut = self.cut_after if b"want " in request.body else None
        return Response(int(headers.pop("Status", "200")[:3]), headers, rest[:cut])


def _reply(handler, response):
    status, headers, body = response
    with suppress(ConnectionError):
        handler.send_response(status)
        for name, value in headers.items():
            handler.send_header(name, value)
        handler.end_headers()
        for chunk in [body] if isinstance(body, bytes) else body:
            handler.wfile.write(chunk)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.origin.answer(self)

    do_POST = do_GET

    def log_message(self, *_):
        pass
