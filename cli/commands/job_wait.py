"""Waits for the job that a command started, with a progress bar on a terminal."""

import sys
from typing import TYPE_CHECKING

import typer

from millpond.cli.commands.job_results import print_result
from millpond.cli.output import report
from millpond.cluster.api.models import Job

if TYPE_CHECKING:
    from millpond.client import Client

_INTERRUPTED = 130


def follow_job(client: "Client", job: Job, no_wait: bool, as_json: bool) -> None:
    if no_wait:
        report(job, as_json, f"Started job {job.id}. {_advice(job)}")
    else:
        print_result(wait(client, job), as_json)


def wait(client: "Client", job: Job) -> Job:
    try:
        if not sys.stderr.isatty():
            return client.wait_for_job(job)
        from millpond.cli.progress import job_bar

        with job_bar() as show:
            return client.wait_for_job(job, show)
    except KeyboardInterrupt:
        print(f"millpond: job {job.id} goes on. {_advice(job)}", file=sys.stderr)
        raise typer.Exit(_INTERRUPTED) from None


def _advice(job: Job) -> str:
    return f"Follow it with `millpond job wait {job.id}`, or stop it with `millpond job cancel {job.id}`."
