"""What `up` tells a new user, and the Git settings that its commands rely on."""

import itertools
import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path

from millpond.cli.local.directory import ClusterDirectory
from millpond.cli.local.private_files import write_private
from millpond.client import Client
from millpond.cluster.errors import MillpondError


def write_git_config(path: Path, url: str, token: str) -> None:
    """A token in a remote's URL would show in the process list and stay in the shell's history."""
    header = f"Authorization: Bearer {token}".replace("\\", "\\\\").replace('"', '\\"')
    write_private(path, f'[http "{url}/"]\n\textraHeader = "{header}"\n\tproxy = ""\n'.encode())


def welcome(directory: ClusterDirectory, client: Client, nodes: int, ssh_url: str) -> str:
    millpond, url, name = _own_command(), client.url, _unused_name(client)
    git = f"git -c include.path={shlex.quote(str(directory.git_config))}"
    overriding = [variable for variable in ("MILLPOND_URL", "MILLPOND_TOKEN") if variable in os.environ]
    commands = [
        *(f"unset {variable}" for variable in overriding),
        f"export MILLPOND_DIR={shlex.quote(str(directory.path))}",
        f"{millpond} repo create demo/{name} --visibility public",
        'cd "$(mktemp -d)" && git init --quiet --initial-branch main --object-format sha1',
        "git -c user.name=You -c user.email=you@example.com commit --allow-empty --message Hello",
        f"{git} push {url}/demo/{name}.git main",
        f"{millpond} repo fork demo/{name} you/{name}",
        f"{git} clone {url}/you/{name}.git",
    ]
    return "\n".join(
        [
            f"Millpond is ready at {url} with {nodes} node{'s' if nodes > 1 else ''}. Ctrl-C stops it.",
            f"Admin token: {directory.admin_token}",
            f"Dashboard:   {url}/",
            f"SSH:         {ssh_url}/, for the keys of `millpond token add-key`",
            f"Logs:        {directory.logs}",
            "",
            "For a first push and fork, paste this into another terminal:",
            "",
            *(f"  {command}" for command in commands),
            "",
        ]
    )


def _own_command() -> str:
    script = Path(sysconfig.get_path("scripts"), "millpond")
    if not script.exists():
        return shlex.join([sys.executable, "-m", "millpond.cli"])
    found = shutil.which("millpond")
    # A virtual environment that is active here is not active in the other terminal.
    on_every_path = found and script.samefile(found) and "VIRTUAL_ENV" not in os.environ
    return "millpond" if on_every_path else shlex.quote(str(script))


def _unused_name(client: Client) -> str:
    """The commands must work on a second start too, when those of the first have been pasted."""

    def exists(path: str) -> bool:
        try:
            client.get_repository(path)
        except MillpondError:
            return False
        return True

    names = (f"hello-{number}" if number > 1 else "hello" for number in itertools.count(1))
    return next(name for name in names if not exists(f"demo/{name}") and not exists(f"you/{name}"))
