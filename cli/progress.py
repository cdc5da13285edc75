"""A job's progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column

from millpond.cli.output import figures, printable
from millpond.router.api.models import Job


@contextmanager
def progress_bar() -> Iterator[Callable[[Job], None]]:
    """The rate and the time left are the router's, which has watched the job from its start."""
    step = Column(no_wrap=True, overflow="ellipsis", ratio=2)
    columns = (
        TextColumn("{task.description}", markup=False, table_column=step),
        BarColumn(bar_width=None, table_column=Column(ratio=1)),
        TextColumn("{task.fields[figures]}", markup=False),
    )
    with Progress(*columns, console=Console(stderr=True), transient=True, expand=True) as bar:
        task = bar.add_task("", total=None, figures="")

        def show(job: Job) -> None:
            now = job.progress
            done, total = (
                (now.bytes_done, now.bytes_total) if now.bytes_total else (now.items_done, now.items_total)
            )
            description = printable(f"Job {job.id}: {now.step or job.state}")
            bar.update(
                task,
                description=description,
                completed=done,
                total=total or None,
                figures=figures(job),
                refresh=True,
            )

        yield show
