"""`millpond browse`.

These commands make no call but the browsing ones, since a router may allow only those without a token.
"""

import typer

from millpond.cli.commands.browse import comparing, files, history, searching

app = typer.Typer(
    help="Read a repository's refs, history and files, with no clone.",
    epilog="Example: millpond browse cat acme/app README.md",
    no_args_is_help=True,
)
for name, command, example in (
    ("refs", history.refs, "acme/app refs/heads/ --sort newest --verbose"),
    ("commit", history.commit, "acme/app main v1.0"),
    ("log", history.log, "acme/app v1.0..main --path README.md -n 5"),
    ("tree", files.tree, "acme/app docs --revision v1.0 --last-commit"),
    ("cat", files.cat, "acme/app README.md --revision v1.0"),
    ("files", files.files, "acme/app README.md LICENSE --json"),
    ("compare", comparing.compare, "acme/app main...topic --head-repository you/app"),
    ("archive", files.archive, "acme/app v1.0 -o app.zip"),
    ("blame", searching.blame, "acme/app README.md -L 1,40"),
    ("search", searching.search, "acme/app 'TODO|FIXME' -E --path src"),
    ("paths", searching.paths, "acme/app readme -i"),
    ("tag", history.tag, "acme/app v1.0"),
    ("signature", history.signature, "acme/app main -o commit.sig --signed-text commit.txt"),
):
    app.command(name, epilog=f"Example: millpond browse {name} {example}")(command)
