"""`python -m millpond.cli` is the `millpond` command."""

from millpond.cli.main import main

main()
