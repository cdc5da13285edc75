"""SeaweedFS as an S3 server on loopback, behind a proxy that can delay, fail and cut off requests."""

import http.client
import json
import os
import secrets
import shutil
import socket
import ssl
import subprocess
import threading
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import NamedTuple
from urllib.parse import parse_qsl, unquote, urlsplit

import botocore.session
import pytest
from botocore.config import Config
from botocore.exceptions import BotoCoreError, ClientError

from millpond.cli.local.ports import HOST, is_listening
from tests.harness.waiting import wait_for

KEY_ID, READER_KEY_ID, SECRET = "writer", "reader", "the-secret-of-the-tests"
_LISTENERS = ("master", "volume", "filer", "s3")


class SeaweedFs:
    def __init__(self, folder, ports):
        if not (program := shutil.which("weed")):
            missing = pytest.fail if os.environ.get("MILLPOND_REQUIRE_TOOLS") else pytest.skip
            missing("SeaweedFS is not installed: there is no `weed` on the PATH")
        rights = {KEY_ID: ["Admin", "Read", "List", "Write"], READER_KEY_ID: ["Read", "List"]}
        identities = [
            {"name": name, "credentials": [{"accessKey": name, "secretKey": SECRET}], "actions": actions}
            for name, actions in rights.items()
        ]
        (folder / "s3.json").write_text(json.dumps({"identities": identities}))
        flags = {f"{each}.port{kind}": ports.claim() for each in _LISTENERS for kind in ("", ".grpc")}
        flags |= {"ip": HOST, "ip.bind": HOST, "s3.ip.bind": HOST, "master.telemetry": "false"}
        flags |= {"dir": folder, "filer": "true", "s3": "true", "s3.config": folder / "s3.json"}
        flags |= {"s3.port.iceberg": 0, "master.peers": "none", "master.volumeSizeLimitMB": 256}
        flags |= {"volume.max": 100, "volume.minFreeSpace": 0}
        flags |= {"filer.localSocket": "filer.sock", "s3.localSocket": "s3.sock"}
        self.port = flags["s3.port"]
        self._grpc_ports = {each: flags[f"{each}.port.grpc"] for each in _LISTENERS}
        with (folder / "log").open("wb") as log:
            self.process = subprocess.Popen(
                [
                    program,
                    f"-logdir={folder}",
                    "server",
                    *(f"-{name}={value}" for name, value in flags.items()),
                ],
                cwd=folder,
                env={"HOME": str(folder), "WEED_MASTER_VOLUME_GROWTH_COPY_1": "1"},
                stdout=log,
                stderr=log,
            )
        self.client = botocore.session.Session().create_client(
            "s3",
            "us-east-1",
            endpoint_url=f"http://{HOST}:{self.port}",
            aws_access_key_id=KEY_ID,
            aws_secret_access_key=SECRET,
            config=Config(request_checksum_calculation="when_required", proxies={}),
        )

    def wait_until_ready(self):
        def takes_objects():
            assert self.process.poll() is None, "SeaweedFS has exited"
            with suppress(BotoCoreError, ClientError):
                if not self.client.list_buckets().get("Buckets"):
                    self.client.create_bucket(Bucket="backups")
                return self.client.put_object(Bucket="backups", Key="ready", Body=b"1")

        wait_for(lambda: is_listening(self.port) and takes_objects(), "SeaweedFS to take objects", 60)
        # Just after its start it takes one object, and holds up the next for about 13 s.
        assert takes_objects()

    def close(self):
        self.process.kill()
        self.process.wait()
        # No flag moves these sockets.
        for name, port in self._grpc_ports.items():
            Path(f"/tmp/seaweedfs-{name}-grpc-{port}.sock").unlink(missing_ok=True)


class Request(NamedTuple):
    method: str
    path: str
    query: dict
    size: int


class FaultyProxy:
    """`fault` is asked about each request, and may take its time.

    It gives None to pass the request on, a status to answer with, "drop" to pass it on and send no response,
    or "cut" to send half of the response.
    """

    def __init__(self, port, certificate=None):
        self.fault = lambda request: None
        self.answered = []
        """Each request that the server has answered, with the status."""
        proxy = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version = "HTTP/1.1"
            disable_nagle_algorithm = True

            def handle(self):
                with suppress(ConnectionError):
                    super().handle()

            def relay(self):
                body, url = self.rfile.read(int(self.headers.get("Content-Length", 0))), urlsplit(self.path)
                query = dict(parse_qsl(url.query, keep_blank_values=True))
                request = Request(self.command, unquote(url.path), query, len(body))
                if isinstance(fault := proxy.fault(request), int):
                    code = {503: "SlowDown", 500: "InternalError"}.get(fault)
                    return self.answer(
                        fault, [], f"<Error><Code>{code}</Code></Error>".encode() if code else b""
                    )
                with closing(http.client.HTTPConnection(HOST, port)) as server:
                    headers = {name: value for name, value in self.headers.items() if name != "Expect"}
                    server.request(self.command, self.path, body or None, headers)
                    response = server.getresponse()
                    data = response.read()
                proxy.answered.append((request, response.status))
                if fault != "drop":
                    self.answer(response.status, response.getheaders(), data, fault == "cut")
                if fault:
                    self.close_connection = True
                    self.connection.shutdown(socket.SHUT_RDWR)
                return None

            def answer(self, status, headers, data, is_cut=False):
                self.send_response_only(status)
                for name, value in headers:
                    if name.lower() not in ("content-length", "transfer-encoding", "connection"):
                        self.send_header(name, value)
                self.send_header("Content-Length", str(len(data)))
                self.end_headers()
                self.wfile.write(data[: len(data) // 2] if is_cut else data)

            do_GET = do_PUT = do_POST = do_DELETE = do_HEAD = relay

            def log_message(self, *_):
                pass

        class Server(ThreadingHTTPServer):
            request_queue_size = 128

        self._server = Server((HOST, 0), Handler)
        self.url = f"http://{HOST}:{self._server.server_port}"
        if certificate:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificate)
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
            self.url = self.url.replace("http:", "https:")
        threading.Thread(target=self._server.serve_forever, args=[0.01]).start()

    def close(self):
        self._server.shutdown()
        self._server.server_close()


class Prefix:
    """A new prefix in the bucket. The product reaches it through the proxy, and these methods directly."""

    def __init__(self, server):
        self.client, self.proxy = server.client, FaultyProxy(server.port)
        self.prefix = f"{secrets.token_hex(4)}/my git/"
        self.url = f"s3://backups/{self.prefix}".rstrip("/")
        self.env = {
            "AWS_ENDPOINT_URL": self.proxy.url,
            "AWS_ACCESS_KEY_ID": KEY_ID,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": HOST,
        }

    def names(self, folder=""):
        pages = self.client.get_paginator("list_objects_v2").paginate(
            Bucket="backups", Prefix=self.prefix + folder
        )
        return [each["Key"].removeprefix(self.prefix) for page in pages for each in page.get("Contents", ())]

    def read(self, name):
        return self.client.get_object(Bucket="backups", Key=self.prefix + name)["Body"].read()

    def write(self, name, data):
        self.client.put_object(Bucket="backups", Key=self.prefix + name, Body=data)

    def unfinished(self):
        return self.client.list_multipart_uploads(Bucket="backups", Prefix=self.prefix).get("Uploads", [])

    def sent(self):
        """The requests that have stored a file or a part of one."""
        stored = (each for each, status in self.proxy.answered if each.method == "PUT" and status == 200)
        return [each for each in stored if "/files/" in each.path]
