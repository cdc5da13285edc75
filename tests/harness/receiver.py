"""The receiver of a webhook or of a pre-receive check, on loopback."""

import json
import threading
import time
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from tests.harness.waiting import wait_for


class Post(NamedTuple):
    at: float
    path: str
    headers: dict
    body: bytes
    status: int

    @property
    def event(self):
        return json.loads(self.body)


class Receiver:
    def __init__(self):
        self.posts = []
        self.answer = lambda event: 200
        """It gives the status, or else a 200's body as a dict or bytes, and may take its time."""
        receiver = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                body, began = self.rfile.read(int(self.headers["Content-Length"])), time.monotonic()
                answer = receiver.answer(json.loads(body))
                status, text = (answer, b"") if isinstance(answer, int) else (200, answer)
                receiver.posts.append(Post(began, self.path, dict(self.headers), body, status))
                with suppress(ConnectionError):
                    self.send_response(status)
                    self.send_header("Location", "/elsewhere")
                    self.end_headers()
                    self.wfile.write(text if isinstance(text, bytes) else json.dumps(text).encode())

            def log_message(self, *_):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        self._server = Server(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/hook"
        threading.Thread(target=self._server.serve_forever, args=[0.01]).start()

    @property
    def taken(self):
        """The events, without the repeats of the one before."""
        events = [post.event for post in self.posts if post.status == 200]
        return [each for before, each in zip([None, *events], events, strict=False) if each != before]

    def wait_for(self, count, timeout=30):
        wait_for(lambda: len(self.taken) >= count, f"{count} events to be delivered", timeout)
        return self.taken

    def close(self):
        self._server.shutdown()
        self._server.server_close()
