"""`millpond job`."""

from itertools import islice
from typing import Annotated

import typer

from millpond.cli.commands.connection import connect
from millpond.cli.commands.job_wait import follow_job
from millpond.cli.commands.options import AsJson
from millpond.cli.output import describe_progress, local_time, print_fields, print_json, print_table, report

app = typer.Typer(
    help="Follow and cancel long work.", epilog="Example: millpond job list", no_args_is_help=True
)

JobId = Annotated[int, typer.Argument(metavar="JOB", min=1, help="A job's id.")]


@app.command("list", epilog="Example: millpond job list --limit 10")
def list_jobs(
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only the newest N.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the jobs, newest first."""
    jobs = list(islice(connect().list_jobs(), limit))
    if as_json:
        print_json(jobs)
        return
    print_table(
        ["ID", "KIND", "SUBJECT", "STATE", "CREATED", "PROGRESS"],
        (
            [j.id, j.kind, j.subject or None, j.state, local_time(j.created_at), describe_progress(j) or None]
            for j in jobs
        ),
    )


@app.command(epilog="Example: millpond job show 12")
def show(id: JobId, as_json: AsJson = False) -> None:
    """Show how far a job is, or how it ended."""
    job = connect().get_job(id)
    if as_json:
        print_json(job)
        return
    print_fields(
        {
            "Job": job.id,
            "Kind": job.kind,
            "Subject": job.subject or None,
            "State": job.state,
            "Step": job.progress.step or None,
            "Progress": describe_progress(job) or None,
            "Created": local_time(job.created_at),
            "Finished": local_time(job.finished_at),
            "Error": job.error and job.error.message,
        }
    )


@app.command(epilog="Example: millpond job wait 12")
def wait(id: JobId, as_json: AsJson = False) -> None:
    """Wait for a job to end, and fail if it does."""
    client = connect()
    follow_job(client, client.get_job(id), no_wait=False, as_json=as_json)


@app.command(epilog="Example: millpond job cancel 12")
def cancel(id: JobId, as_json: AsJson = False) -> None:
    """Stop a job. The moves that it has finished stay."""
    job = connect().cancel_job(id)
    state = "has been asked to stop" if job.state in ("queued", "running") else f"has ended: {job.state}"
    report(job, as_json, f"Job {job.id} {state}")
