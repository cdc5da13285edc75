"""Arguments and help texts that several of these commands share."""

from typing import Annotated

import typer

NewPath = Annotated[str, typer.Argument(metavar="PATH", help="The new path, such as acme/app.")]
IdempotencyKey = Annotated[
    str | None, typer.Option(metavar="TEXT", help="Repeating the command with the same key succeeds again.")
]
VISIBILITY = "Anyone may read a public repository."
DEFAULT_BRANCH = "The branch that a clone checks out."
ACCEPT_FAULTS = "Store malformed objects that git can still read, such as an unsorted tree."
