"""`millpond doctor`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from millpond.cli.commands.options import AsJson
from millpond.cli.output import print_json
from millpond.cluster.errors import MillpondError
from millpond.tools.formatting import counted, printable


def doctor(
    role: Annotated[
        Literal["node", "router"] | None,
        typer.Argument(help="Needed for a daemon that has its settings from the environment."),
    ] = None,
    file: Annotated[
        Path | None, typer.Option("--config", metavar="FILE", help="A daemon's TOML file.", readable=False)
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Check config, git, database, peers, certificates and disk, and say what to fix. It changes nothing.

    Run it where a daemon runs, as the daemon's user. With no arguments it checks the cluster that other
    commands would use, and every daemon of a local one.
    """
    from millpond.cli.doctor.run import check_cluster, check_daemon

    findings = check_daemon(file, role) if file or role else check_cluster()
    if as_json:
        print_json(findings)
    else:
        subject = None
        for finding in findings:
            if finding.subject != subject:
                print(printable(subject := finding.subject))
            print(printable(f"  {finding.level:<8} {finding.check:<13} {finding.message}"))
            if finding.fix:
                print(printable(f"  {'':<8} {'fix:':>13} {finding.fix}"))
    if problems := sum(finding.level == "problem" for finding in findings):
        raise MillpondError(f"found {counted(problems, 'problem', 'problems')}")
