"""OpenSSH's client, untouched by the settings and the keys of whoever runs the tests."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest

from millpond.cli.local.ports import HOST


def require_openssh():
    if not (shutil.which("ssh") and shutil.which("ssh-keygen")):
        (pytest.fail if os.environ.get("MILLPOND_REQUIRE_TOOLS") else pytest.skip)("OpenSSH is not installed")


def new_key(folder, *options):
    """The private key's file. The public one's has .pub after its name."""
    require_openssh()
    file = Path(tempfile.mkdtemp(dir=folder), "key")
    command = [
        "ssh-keygen",
        "-q",
        "-N",
        "",
        "-C",
        "tess@example.com",
        "-f",
        file,
        *(options or ("-t", "ed25519")),
    ]
    subprocess.run(command, check=True, capture_output=True)
    return file


def public_text(key):
    return key.with_suffix(".pub").read_text()


def client_command(key, known_hosts):
    settings = {
        "IdentitiesOnly": "yes",
        "IdentityAgent": "none",
        "BatchMode": "yes",
        "StrictHostKeyChecking": "yes",
        "UserKnownHostsFile": known_hosts,
        "GlobalKnownHostsFile": os.devnull,
    }
    return [
        "ssh",
        "-F",
        os.devnull,
        "-i",
        str(key),
        *(f"-o{name}={value}" for name, value in settings.items()),
    ]


class SshUser:
    """Someone with a key on a token of their own, who knows the cluster's host keys at any port."""

    def __init__(
        self, client, folder, port, access="write", patterns=("*",), key_options=(), **token_options
    ):
        self.port, self.key = port, new_key(folder, *key_options)
        self.token = client.create_token(patterns, access, **token_options)
        self.key_id = client.keys(self.token.id).add(public_text(self.key)).id
        known_hosts = self.key.with_name("known_hosts")
        known_hosts.write_text("".join(f"* {each.public_key}\n" for each in client.ssh().host_keys))
        self.command = client_command(self.key, known_hosts)
        self.env = {"GIT_SSH_COMMAND": shlex.join(self.command)}

    @classmethod
    def of(cls, cluster, *args, **options):
        return cls(cluster.client, cluster.scratch, cluster.router.ssh_port, *args, **options)

    def url(self, repo, port=None):
        return f"ssh://git@{HOST}:{port or self.port}/{repo.path}.git"

    def words(self, *command, options=()):
        return [*self.command, *options, "-p", str(self.port), f"git@{HOST}", *command]

    def run(self, *command, options=(), stdin=b""):
        return subprocess.run(
            self.words(*command, options=options), input=stdin, capture_output=True, timeout=60
        )

    def start(self, *command, options=()):
        pipe = subprocess.PIPE
        return subprocess.Popen(self.words(*command, options=options), stdin=pipe, stdout=pipe, stderr=pipe)
