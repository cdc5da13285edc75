"""`millpond completion`."""

from typing import Annotated, Literal

import typer

VARIABLE = "_MILLPOND_COMPLETE"
"""The variable that the shell's script sets when it asks `millpond` for completions."""


def completion(
    context: typer.Context,
    shell: Annotated[Literal["bash", "zsh", "fish"], typer.Argument(help="Your shell.")],
) -> None:
    """Print the script that completes commands and options in a shell."""
    from typer.completion import shell_complete

    prepare()
    shell_complete(context.find_root().command, {}, "millpond", VARIABLE, f"source_{shell}")


def prepare() -> None:
    """Typer registers its shells only with its own completion options, which edit the user's files."""
    from typer.completion import get_completion_inspect_parameters

    get_completion_inspect_parameters()
