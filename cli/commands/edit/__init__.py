"""`millpond edit`."""

import typer

from millpond.cli.commands.edit import commits, merging, refs

app = typer.Typer(
    help="Commit, merge, tag and change refs, with no clone.",
    epilog="Example: millpond edit merge acme/app main topic",
    no_args_is_help=True,
)
for name, command, example in (
    ("commit", commits.commit, "acme/app main README.md --delete old.txt -m 'Rewrite the README'"),
    ("merge", merging.merge, "acme/app main topic --from you/app --strategy squash -m 'Add notes'"),
    ("cherry-pick", merging.cherry_pick, "acme/app release main~2"),
    ("revert", merging.revert, "acme/app main main~1 --author 'Ada <ada@example.com>'"),
    ("fetch", refs.fetch, "acme/app refs/merge-requests/7/head topic --from you/app --force"),
    ("tag", refs.tag, "acme/app v1.0 main -m 'Release 1.0'"),
    ("update-ref", refs.update_ref, "acme/app refs/heads/release v1.0"),
):
    app.command(name, epilog=f"Example: millpond edit {name} {example}")(command)
