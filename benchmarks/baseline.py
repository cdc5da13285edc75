"""What Millpond is compared with: one unreplicated `git http-backend` behind nginx and fcgiwrap."""

import os
import re
import shlex
import shutil
import signal
import subprocess
from base64 import b64encode
from contextlib import ExitStack, contextmanager
from pathlib import Path

import psutil

from millpond.cli.local.ports import HOST, is_listening
from millpond.node.git import fsck
from tests.harness.git import ENVIRONMENT, git
from tests.harness.waiting import wait_for

_PASSWORD = "bench"
_SETTINGS = {
    "core.fsync": "committed,reference",
    "receive.fsckObjects": "true",
    **{f"receive.fsck.{fault}": "ignore" for fault in fsck.TOLERATED},
}


def program(name):
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"]))
    if not found:
        raise SystemExit(f"the baseline needs {name}. On Debian: apt install nginx-light fcgiwrap")
    return found


def _configure_repository(path):
    for key, value in _SETTINGS.items():
        git(path, "config", key, value)


class Baseline:
    def __init__(self, folder, port, certificate=None):
        """With a file that has a certificate and its key, it serves TLS."""
        self._folder, self.port, self._certificate = folder, port, certificate
        self.authorization = "Basic " + b64encode(f"git:{_PASSWORD}".encode()).decode()
        self._children = []

    @contextmanager
    def running(self):
        self._folder.mkdir()
        self._configure()
        commands = [
            [program("fcgiwrap"), "-c", "32", "-s", f"unix:{self._folder}/socket"],
            [program("nginx"), "-e", self._folder / "nginx.log", "-c", self._folder / "nginx.conf"],
        ]
        with ExitStack() as stack:
            for command in commands:
                child = subprocess.Popen(
                    command, env=ENVIRONMENT, stderr=subprocess.DEVNULL, start_new_session=True
                )
                stack.callback(child.wait)
                stack.callback(os.killpg, child.pid, signal.SIGKILL)
                self._children.append(psutil.Process(child.pid))
            wait_for(lambda: is_listening(self.port) and (self._folder / "socket").exists(), "the baseline")
            yield self

    def adopt(self, name, source):
        """Serve a copy of a bare repository, repacked with a bitmap."""
        copy = self._folder / f"{name}.git"
        git(self._folder, "clone", "--quiet", "--mirror", source, copy)
        _configure_repository(copy)
        git(copy, "repack", "-adq", "--write-bitmap-index")
        git(copy, "commit-graph", "write", "--reachable")
        return copy

    def create(self, name):
        """Serve an empty repository."""
        path = self._folder / f"{name}.git"
        git(self._folder, "init", "--quiet", "--bare", path)
        _configure_repository(path)
        return path

    def url(self, name, *, metered=False):
        """Only requests to a metered URL count fully in `cpu_seconds`. They start one more process."""
        scheme = "https" if self._certificate else "http"
        return f"{scheme}://git:{_PASSWORD}@{HOST}:{self.port}/{'metered/' if metered else ''}{name}.git"

    def cpu_seconds(self):
        daemons = [each for child in self._children for each in (child, *child.children())]
        # The first of each two lines is the shell's own time.
        lines = (self._folder / "times").read_text().splitlines()[1::2]
        spans = re.findall(r"(\d+)m([\d.]+)s", " ".join(lines))
        spent = sum(sum(each.cpu_times()[:2]) for each in daemons)
        return spent + sum(60 * int(minutes) + float(seconds) for minutes, seconds in spans)

    def _configure(self):
        folder = self._folder
        backend = Path(git(folder, "--exec-path"), "git-http-backend")
        (folder / "users").write_text(f"git:{{PLAIN}}{_PASSWORD}\n")
        (folder / "times").touch()
        # fcgiwrap does not wait for its children, so their CPU time would be counted nowhere.
        # Bash reports milliseconds, where sh rounds down to hundredths of a second.
        meter = folder / "meter"
        meter.write_text(
            f"#!/bin/bash\n{shlex.quote(str(backend))}\ntimes >>{shlex.quote(f'{folder}/times')}\n"
        )
        meter.chmod(0o700)

        def location(prefix, script):
            parameters = {
                "SCRIPT_FILENAME": f'"{script}"',
                "GIT_PROJECT_ROOT": f'"{folder}"',
                "GIT_HTTP_EXPORT_ALL": "1",
                "PATH_INFO": "$1",
                "REMOTE_USER": "$remote_user",
                "REQUEST_METHOD": "$request_method",
                "QUERY_STRING": "$query_string",
                "CONTENT_TYPE": "$content_type",
                "CONTENT_LENGTH": "$content_length",
            }
            lines = [f"fastcgi_param {name} {value};" for name, value in parameters.items()]
            return [f"location ~ ^{prefix}(/.*) {{", f'fastcgi_pass "unix:{folder}/socket";', *lines, "}"]

        tls = [f'ssl_certificate{suffix} "{self._certificate}";' for suffix in ("", "_key")]
        tls.append("ssl_protocols TLSv1.3;")
        spools = ("client_body", "fastcgi", "proxy", "scgi", "uwsgi")
        lines = [
            *(["user root;"] if os.geteuid() == 0 else []),
            "daemon off;",
            f'pid "{folder}/nginx.pid";',
            "events { worker_connections 1024; }",
            "http {",
            "access_log off;",
            "client_max_body_size 0;",
            "keepalive_requests 1000000;",
            *(f'{kind}_temp_path "{folder}/{kind}";' for kind in spools),
            "server {",
            f"listen {HOST}:{self.port}{' ssl' if self._certificate else ''};",
            *(tls if self._certificate else []),
            "auth_basic git;",
            f'auth_basic_user_file "{folder}/users";',
            *location("/metered", meter),
            *location("", backend),
            "} }",
        ]
        (folder / "nginx.conf").write_text("\n".join(lines))
