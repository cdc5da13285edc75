"""What clones over TLS are compared with: nginx that sends a file or git's output, and one that relays it."""

import os
import signal
import subprocess
from contextlib import contextmanager

import psutil

from benchmarks.baseline import program
from millpond.cli.local.ports import HOST, is_listening
from tests.harness.certificates import YEAR
from tests.harness.git import ENVIRONMENT, git
from tests.harness.waiting import wait_for


@contextmanager
def sending(folder, port, certificates, files):
    """Serves the folder `files`. Yields its processes."""
    with _running(folder, port, certificates, "", [f'root "{files}";']) as processes:
        yield processes


@contextmanager
def running_git(folder, port, certificates, repositories):
    """Serves `git http-backend` for that folder. Yields nginx's processes, without fcgiwrap's and git's."""
    socket = folder.with_suffix(".socket")
    parameters = {
        "SCRIPT_FILENAME": f'"{git(repositories, "--exec-path")}/git-http-backend"',
        "GIT_PROJECT_ROOT": f'"{repositories}"',
        "GIT_HTTP_EXPORT_ALL": "1",
        "PATH_INFO": "$uri",
        "REQUEST_METHOD": "$request_method",
        "CONTENT_TYPE": "$content_type",
        "CONTENT_LENGTH": "$content_length",
    }
    location = [
        f'fastcgi_pass "unix:{socket}";',
        *_large_buffers("fastcgi"),
        *(f"fastcgi_param {name} {value};" for name, value in parameters.items()),
    ]
    with (
        _child([program("fcgiwrap"), "-s", f"unix:{socket}"]),
        _running(folder, port, certificates, "", location) as processes,
    ):
        wait_for(socket.exists, "fcgiwrap")
        yield processes


@contextmanager
def relaying(folder, port, certificates, origin_port):
    """Like a router, it keeps its connections to the origin."""
    upstream = f"upstream origin {{ server {HOST}:{origin_port}; keepalive 8; }}"
    location = [
        "proxy_pass https://origin;",
        "proxy_http_version 1.1;",
        'proxy_set_header Connection "";',
        "proxy_ssl_protocols TLSv1.3;",
        *_large_buffers("proxy"),
    ]
    with _running(folder, port, certificates, upstream, location) as processes:
        yield processes


def _large_buffers(module):
    """With its defaults, nginx would move 4 KiB at a time, and put much of a response on the disk."""
    return [f"{module}_buffers 8 256k;", f"{module}_buffer_size 256k;", f"{module}_max_temp_file_size 0;"]


@contextmanager
def _child(command):
    with subprocess.Popen(command, env=ENVIRONMENT, start_new_session=True) as child:
        try:
            yield psutil.Process(child.pid)
        finally:
            os.killpg(child.pid, signal.SIGKILL)


@contextmanager
def _running(folder, port, certificates, upstream, location):
    folder.mkdir()
    certificate = certificates.public.issue(folder.name, [HOST], YEAR)
    spools = ("client_body", "fastcgi", "proxy", "scgi", "uwsgi")
    lines = [
        *(["user root;"] if os.geteuid() == 0 else []),
        "daemon off;",
        f'pid "{folder}/nginx.pid";',
        "events {}",
        "http {",
        "access_log off;",
        *(f'{kind}_temp_path "{folder}/{kind}";' for kind in spools),
        upstream,
        "server {",
        f"listen {HOST}:{port} ssl;",
        "ssl_protocols TLSv1.3;",
        f'ssl_certificate "{certificate}";',
        f'ssl_certificate_key "{certificate}";',
        "location / {",
        *location,
        "} } }",
    ]
    (folder / "nginx.conf").write_text("\n".join(lines))
    with _child([program("nginx"), "-e", folder / "nginx.log", "-c", folder / "nginx.conf"]) as master:
        wait_for(lambda: is_listening(port) and master.children(), "nginx")
        yield [master, *master.children()]
