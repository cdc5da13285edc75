"""For commands that work through many repositories: the bar, and the list of those that failed."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import typer

from millpond.cli.output import complain
from millpond.cluster.errors import ErrorDetail, error_from
from millpond.tools.backup.format import Failure
from millpond.tools.progress import ProgressMeter


@contextmanager
def watched() -> Iterator[ProgressMeter]:
    meter = ProgressMeter()
    if sys.stderr.isatty():
        from millpond.cli.progress import meter_bar

        with meter_bar(meter):
            yield meter
    else:
        yield meter


def fail_on(failures: Sequence[Failure], fate: str) -> None:
    for each in failures:
        complain(f"{each.path} was {fate}: {each.message}")
    if failures:
        raise typer.Exit(max(error_from(ErrorDetail(each.code, "")).exit_code for each in failures))
