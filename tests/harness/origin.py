"""Another Git server: stock `git http-backend` on loopback, which can be made to misbehave."""

import base64
import subprocess
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import urlsplit

from tests.harness.git import ENVIRONMENT, GIT, Work, git, parse_refs


class Origin:
    """It serves the working copy `work`."""

    def __init__(self, folder, port, object_format="sha1"):
        self.work, self._port = Work.init(folder / "app", object_format), port
        self.work.git("config", "uploadpack.allowFilter", "true")
        self.work.git("config", "uploadpack.allowAnySHA1InWant", "true")
        self.protocol, self.credentials = 2, None
        self.redirects = {}
        """From the start of a path to what takes its place."""
        self.requests = []
        """As (path, headers, body)."""
        self.cut_after = None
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

    def answer(self, request):
        body = request.rfile.read(int(request.headers.get("Content-Length", 0)))
        self.requests.append((request.path, request.headers, body))
        (self._may_pack if b"want " in body else self._may_greet).wait(60)
        for old, new in self.redirects.items():
            if request.path.startswith(old):
                return _reply(request, 302, {"Location": new + request.path.removeprefix(old)})
        expected = self.credentials and "Basic " + base64.b64encode(self.credentials.encode()).decode()
        if expected and request.headers.get("Authorization") != expected:
            return _reply(request, 401, {"WWW-Authenticate": 'Basic realm="origin"'})
        # As a proxy, it gets the whole URL.
        _, _, path, query, _ = urlsplit(request.path)
        env = ENVIRONMENT | {
            "GIT_PROJECT_ROOT": str(self.work.path.parent),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": request.headers.get("Git-Protocol", "") if self.protocol == 2 else "",
            "REQUEST_METHOD": request.command,
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": request.headers.get("Content-Type", ""),
            "CONTENT_LENGTH": str(len(body)),
        }
        said = subprocess.run([GIT, "http-backend"], input=body, env=env, capture_output=True).stdout
        head, _, rest = said.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        cut = self.cut_after if b"want " in body else None
        return _reply(request, int(headers.pop("Status", "200")[:3]), headers, rest[:cut])


def _reply(request, status, headers, body=b""):
    with suppress(ConnectionError):
        request.send_response(status)
        for name, value in headers.items():
            request.send_header(name, value)
        request.end_headers()
        request.wfile.write(body)


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.origin.answer(self)

    do_POST = do_GET

    def log_message(self, *_):
        pass
