"""`millpond repo`."""

import typer

from millpond.cli.commands.repo import display, lifecycle, origins, rewind, rules, settings, upkeep

app = typer.Typer(
    help="Create, import, fork, change, move and delete repositories.",
    epilog="Example: millpond repo create acme/app",
    no_args_is_help=True,
)
for name, command, example in (
    ("create", lifecycle.create, "millpond repo create acme/app --visibility public"),
    ("import", origins.import_repository, "millpond repo import https://example.com/acme/app.git"),
    ("sync", origins.sync, "millpond repo sync acme/app --from https://example.com/acme/app.git"),
    ("hydrate", origins.hydrate, "millpond repo hydrate acme/app"),
    ("list", display.list_repositories, "millpond repo list --search acme/"),
    ("show", display.show, "millpond repo show acme/app"),
    ("fork", lifecycle.fork, "millpond repo fork acme/app you/app"),
    ("rename", lifecycle.rename, "millpond repo rename acme/app acme/shop"),
    ("update", settings.update, "millpond repo update acme/app --default-branch trunk"),
    ("rules", rules.rules, "millpond repo rules acme/app --max-file-size 50MiB --forbid-path '*.pem'"),
    ("replicas", upkeep.replicas, "millpond repo replicas acme/app"),
    ("optimize", upkeep.optimize, "millpond repo optimize acme/app --prune"),
    ("move", upkeep.move, "millpond repo move acme/app node-2 node-3 node-4"),
    ("verify", upkeep.verify, "millpond repo verify acme/app"),
    ("rewind", rewind.rewind, "millpond repo rewind acme/app --to '2 hours ago'"),
    ("delete", lifecycle.delete, "millpond repo delete acme/old --yes"),
):
    app.command(name, epilog=f"Example: {example}")(command)
