"""`millpond cert`."""

from datetime import timedelta
from pathlib import Path
from typing import Annotated

import typer

from millpond.cli.commands.options import AsJson
from millpond.cli.output import print_json, print_table
from millpond.cluster.config.settings import parse_duration
from millpond.cluster.errors import Conflict, InvalidRequest
from millpond.tools.formatting import printable

app = typer.Typer(
    help="Make and renew the certificates for TLS.",
    epilog="Example: millpond cert init && millpond cert issue node-1 10.0.0.11",
    no_args_is_help=True,
)

Folder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The CA's folder.", readable=False)]
ValidFor = Annotated[str, typer.Option(metavar="DURATION", help="Such as 90d.")]

_FOLDER = Path("certs")
_DAY = 24 * 3600


@app.command(epilog="Example: millpond cert init --dir certs")
def init(folder: Folder = _FOLDER, valid_for: ValidFor = "3650d") -> None:
    """Make the cluster's certificate authority."""
    from millpond.cli.ca import CertificateAuthority

    authority = CertificateAuthority(folder)
    authority.create(_lifetime(valid_for))
    print(printable(f"Made {authority.certificate}, for every daemon, and {authority.key}, for none of them"))


@app.command(epilog="Example: millpond cert issue node-1 node-1.internal 10.0.0.11")
def issue(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The daemon. Its file is DIR/NAME.pem.")],
    hosts: Annotated[
        list[str] | None,
        typer.Argument(metavar="[HOST]...", help="The names and addresses in its URLs. By default, NAME."),
    ] = None,
    folder: Folder = _FOLDER,
    valid_for: ValidFor = "365d",
    replace: Annotated[bool, typer.Option("--replace", help="Even if NAME has one already.")] = False,
) -> None:
    """Make a daemon's key and certificate, in one file."""
    from millpond.cli.ca import CertificateAuthority

    authority = CertificateAuthority(folder)
    if authority.file(name).exists() and not replace:
        raise Conflict(f"{authority.file(name)} exists; use `millpond cert renew`, or give --replace")
    _report("Made", authority.issue(name, hosts or [name], _lifetime(valid_for)))


@app.command(epilog="Example: millpond cert renew node-1 --valid-for 90d")
def renew(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[NAME]...", help="By default, all in DIR.")
    ] = None,
    folder: Folder = _FOLDER,
    valid_for: ValidFor = "365d",
) -> None:
    """Make certificates again, with new keys and the same hosts. Daemons need no restart."""
    from millpond.cli.ca import CertificateAuthority

    authority = CertificateAuthority(folder)
    for name in names or authority.names():
        _report("Renewed", authority.renew(name, _lifetime(valid_for)))


@app.command("list", epilog="Example: millpond cert list --dir certs")
def list_certificates(folder: Folder = _FOLDER, as_json: AsJson = False) -> None:
    """List the certificates, with their hosts and when they expire."""
    from millpond.cli.ca import CertificateAuthority, hosts_of, read_chain

    authority = CertificateAuthority(folder)
    files = [authority.certificate, *map(authority.file, authority.names())]
    found = {file.stem: read_chain(file)[0] for file in files}
    if as_json:
        print_json(
            [{"name": n, "hosts": hosts_of(c), "expires_at": c.not_valid_after_utc} for n, c in found.items()]
        )
        return
    print_table(
        ["NAME", "EXPIRES", "HOSTS"],
        ([n, c.not_valid_after_utc.date(), ",".join(hosts_of(c)) or None] for n, c in found.items()),
    )


def _lifetime(text: str) -> timedelta:
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise InvalidRequest(f"--valid-for: {error}") from None
    # A bare number is seconds, and whoever writes 365 means days.
    if not 3600 <= seconds <= 36500 * _DAY:
        raise InvalidRequest("--valid-for must be between 1h and 36500d; give the unit, as in 90d")
    return timedelta(seconds=seconds)


def _report(verb: str, file: Path) -> None:
    from millpond.cli.ca import hosts_of, read_chain

    made = read_chain(file)[0]
    print(
        printable(f"{verb} {file} for {', '.join(hosts_of(made))}, until {made.not_valid_after_utc.date()}")
    )
