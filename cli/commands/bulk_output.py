"""For commands that work through many repositories: the progress bar, and the list of failures."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import typer

from millpond.cli.output import print_warning
from millpond.cluster.errors import ErrorDetail, error_from
from millpond.tools.backup.format import Failure
from millpond.tools.progress import ProgressMeter


@contextmanager
def progress_meter() -> Iterator[ProgressMeter]:
    """A meter, which is shown as a bar if stderr is a terminal."""
    meter = ProgressMeter()
    if sys.stderr.isatty():
        from millpond.cli.progress import meter_bar

        with meter_bar(meter):
            yield meter
    else:
        yield meter


def fail_on(failures: Sequence[Failure], outcome: str) -> None:
    """Print the failures, if any, and exit with the highest of their exit codes."""
    for each in failures:
        print_warning(f"{each.path} was {outcome}: {each.message}")
    if failures:
        raise typer.Exit(max(error_from(ErrorDetail(each.code, "")).exit_code for each in failures))
