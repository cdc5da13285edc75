"""Progress bars: a job's, and that of a backup, a restore or an import."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Column

from millpond.cli.output import describe_progress, size
from millpond.cluster.api.models import Job
from millpond.tools.formatting import printable
from millpond.tools.progress import ProgressMeter


def _bar() -> Progress:
    step = Column(no_wrap=True, overflow="ellipsis", ratio=2)
    columns = (
        TextColumn("{task.description}", markup=False, table_column=step),
        BarColumn(bar_width=None, table_column=Column(ratio=1)),
        TextColumn("{task.fields[figures]}", markup=False),
    )
    return Progress(*columns, console=Console(stderr=True), transient=True, expand=True)


@contextmanager
def job_bar() -> Iterator[Callable[[Job], None]]:
    """Yields a callback for `wait_for_job`.

    The rate and the time left come from the router, which has seen the job from its start.
    """
    with _bar() as bar:
        task = bar.add_task("", total=None, figures="")

        def show(job: Job) -> None:
            progress = job.progress
            done, total = (
                (progress.bytes_done, progress.bytes_total)
                if progress.bytes_total
                else (progress.items_done, progress.items_total)
            )
            description = printable(f"Job {job.id}: {progress.step or job.state}")
            bar.update(
                task,
                description=description,
                completed=done,
                total=total or None,
                figures=describe_progress(job),
                refresh=True,
            )

        yield show


@contextmanager
def meter_bar(meter: ProgressMeter) -> Iterator[None]:
    bar = _bar()
    task = bar.add_task("", total=None, figures="")

    def current() -> Progress:
        done, total, text = meter.done, meter.total, f"{meter.done}/{meter.total}, {size(meter.bytes)}"
        if not total:
            done, total = min(meter.bytes, meter.bytes_total), meter.bytes_total
            text = f"{size(done)} of {size(total)}" if total else ""
        bar.update(task, description=printable(meter.step), completed=done, total=total or None, figures=text)
        return bar

    with Live(console=bar.console, transient=True, get_renderable=current):
        yield
