"""`millpond backup` and `millpond restore`."""

import typer

app = typer.Typer()
