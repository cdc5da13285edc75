"""`millpond known-hosts`."""

from typing import Annotated

import typer
from msgspec.structs import replace

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson
from millpond.cli.output import print_json
from millpond.cluster.errors import InvalidRequest
from millpond.tools.formatting import printable


def known_hosts(
    host: Annotated[
        str | None,
        typer.Option(metavar="HOST[:PORT]", help="Where clients reach SSH, if not where the router thinks."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print the routers' SSH host keys, as lines for ~/.ssh/known_hosts."""
    from millpond.cluster.security.ssh_keys import known_hosts_line

    ssh = connect().ssh()
    if host is not None:
        url = host if "://" in host else f"ssh://git@{host.rpartition('@')[2]}"
        try:
            ssh = replace(
                ssh, url=url, known_hosts=[known_hosts_line(url, key.public_key) for key in ssh.host_keys]
            )
        except ValueError:
            raise InvalidRequest(
                "--host takes a name such as git.example.com or git.example.com:2222"
            ) from None
    if as_json:
        print_json(ssh)
    else:
        print("\n".join(map(printable, ssh.known_hosts)))
