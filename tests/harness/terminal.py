"""A user at a terminal, with a home of their own and without `millpond` on PATH."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.harness import forking, processes
from tests.harness.certificates import lone_authority
from tests.harness.git import GIT, PINNED_DEFAULTS
from tests.harness.waiting import wait_for

_PROGRAM = (sys.executable, "-m", "millpond.cli")
_COMMAND_SECONDS = 90


class Terminal:
    def __init__(self, home, program=_PROGRAM, uid=None):
        self.home, self.program, self._started = Path(home), program, []
        self.home.mkdir(exist_ok=True)
        self.env = {
            "HOME": str(home),
            "TMPDIR": str(home),
            "PATH": os.pathsep.join([str(Path(GIT).parent), os.defpath]),
            "LANG": "C.UTF-8",
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_TERMINAL_PROMPT": "0",
            "SSL_CERT_FILE": str(lone_authority()),
            **PINNED_DEFAULTS,
        }
        self.env |= {name: os.environ[name] for name in ["PYTHONPATH"] if name in os.environ}
        self._user = {} if uid is None else {"user": uid, "group": uid, "extra_groups": []}

    def spawn(self, command, env=None, **options):
        defaults = {"cwd": self.home, "stdin": subprocess.DEVNULL, "encoding": "utf-8"}
        defaults |= {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        words = [str(word) for word in command]
        process = subprocess.Popen(words, env=self.env | (env or {}), **self._user, **defaults | options)
        self._started.append(process)
        return process

    def try_run(self, *args, env=None, **options):
        if self.program == _PROGRAM and not self._user and not options:
            environment = self.env | (env or {})
            if server := forking.server_for("command", environment):
                return self._run_forked(server, args, environment)
        return _finish(self.spawn([*self.program, *args], env, **options))

    def run(self, *args, **options):
        result = self.try_run(*args, **options)
        assert (result.returncode, result.stderr) == (0, "")
        return result.stdout

    def json(self, *args, **options):
        return json.loads(self.run(*args, "--json", **options))

    def refusal(self, *args, code, **options):
        """The one line with which the command fails."""
        result = self.try_run(*args, **options)
        assert (result.returncode, result.stdout) == (code, ""), result.stderr
        assert result.stderr.startswith("millpond: ") and result.stderr.count("\n") == 1, result.stderr
        return result.stderr

    def paste(self, lines):
        result = _finish(self.spawn(["sh", "-ec", "\n".join(lines)]))
        assert result.returncode == 0, result.stderr
        return result.stdout

    def up(self, directory, *args, **options):
        """Start `millpond up` on any free port. With None for `directory`, in its default one."""
        where = [] if directory is None else ["--dir", directory]
        transcript = self.home / f"up-{len(self._started)}.txt"
        with transcript.open("w") as output:
            command = [*self.program, "up", *where, "--port", 0, *args]
            process = self.spawn(command, stdout=output, stderr=output, **options)
        return Up(process, self.home / (directory or ".local/share/millpond/local"), transcript)

    def close(self):
        for process in self._started:
            process.terminate()
        for process in self._started:
            with process:
                process.wait(60)
        left = processes.survivors(lambda: processes.working_in(self.home))
        assert not left, [processes.describe(process) for process in left]

    def _run_forked(self, server, args, environment):
        with (
            Path(os.devnull).open("rb") as stdin,
            tempfile.TemporaryFile("w+", encoding="utf-8") as stdout,
            tempfile.TemporaryFile("w+", encoding="utf-8") as stderr,
        ):
            process = server.fork(args, environment, self.home, [stdin, stdout, stderr])
            try:
                status = process.wait(_COMMAND_SECONDS)
            finally:
                process.kill()
                process.wait()
            stdout.seek(0)
            stderr.seek(0)
            return subprocess.CompletedProcess(process.args, status, stdout.read(), stderr.read())


class Up:
    """A run of `millpond up`."""

    def __init__(self, process, directory, transcript):
        self.process, self.directory, self._transcript = process, directory, transcript

    @property
    def output(self):
        return self._transcript.read_text()

    @property
    def commands(self):
        """Those that it offers for pasting."""
        return [line for line in self.output.splitlines() if line.startswith("  ")]

    def ready(self):
        wait_for(lambda: self.commands or self.process.poll() is not None, "up to be ready", 90)
        assert self.process.poll() is None, self.output
        self.manifest = json.loads((self.directory / "cluster.json").read_bytes())
        self.url, self.token = self.manifest["url"], self.manifest["admin_token"]
        return self

    def stop(self, how=signal.SIGTERM):
        children = processes.descendants(self.process.pid)
        self.process.send_signal(how)
        assert self.process.wait(60) == 0, self.output
        assert [child for child in children if processes.is_alive(child.pid)] == []
        assert not (self.directory / "cluster.json").exists()


def _finish(process):
    stdout, stderr = process.communicate(timeout=_COMMAND_SECONDS)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)
