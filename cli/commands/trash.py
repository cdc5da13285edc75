"""`millpond trash`."""

from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from typing import TYPE_CHECKING, Annotated

import typer

from millpond.cli.commands.confirmation import confirm
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Yes
from millpond.cli.output import local_time, print_json, print_table, report
from millpond.cluster.api.models import TrashItem
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import Conflict, InvalidRequest, NotFound
from millpond.tools.formatting import counted

if TYPE_CHECKING:
    from millpond.client import Client

app = typer.Typer(
    help="Bring deleted repositories back, or remove them for good.",
    epilog="Example: millpond trash restore acme/app",
    no_args_is_help=True,
)

_NAMES = typer.Argument(metavar="REPO...", help="Ids, former paths, or patterns such as 'acme/*'.")


@app.command("list", epilog="Example: millpond trash list 'acme/*'")
def list_trash(names: Annotated[list[str] | None, _NAMES] = None, as_json: AsJson = False) -> None:
    """List the deleted repositories, the oldest first."""
    items = [
        each for each in _oldest_first(connect()) if any(_matches(each, name) for name in names or ["*"])
    ]
    if as_json:
        print_json(items)
    else:
        _print(items)


@app.command(epilog="Example: millpond trash restore acme/app --to acme/old-app")
def restore(
    names: Annotated[list[str], _NAMES],
    to: Annotated[str | None, typer.Option(metavar="PATH", help="Another path, for one repository.")] = None,
    as_json: AsJson = False,
) -> None:
    """Bring repositories back. Of several that had the same path, that path means the last deleted."""
    items = _oldest_first(client := connect())
    latest = ({each.path.lower(): each for each in _named(items, name)}.values() for name in names)
    chosen = _each_once(latest)
    if to is not None and len(chosen) > 1:
        raise InvalidRequest(f"--to is for one repository, and {len(chosen)} were named")
    restored, taken = [], []
    for item in chosen:
        try:
            restored.append(repository := client.trash.restore(item.id, to))
        except Conflict as error:
            taken.append(f"{error}, so {item.id} stays in the trash")
        else:
            if not as_json:
                print(f"Restored {repository.path}")
    if as_json:
        print_json(restored)
    if taken:
        raise Conflict(f"{'; '.join(taken)}. Give --to for another path")


@app.command(epilog="Example: millpond trash empty acme/app")
def empty(
    names: Annotated[list[str] | None, _NAMES] = None, yes: Yes = False, as_json: AsJson = False
) -> None:
    """Remove these repositories for good, or all that are in the trash."""
    items = _oldest_first(client := connect())
    chosen = _each_once(_named(items, name) for name in names) if names else items
    repositories = counted(len(chosen), "repository", "repositories")
    if chosen and not yes:
        if not as_json:
            _print(chosen)
        confirm(f"Remove {repositories} from {client.url}? This cannot be undone.", "nothing was removed")
    for item in chosen:
        client.trash.remove(item.id)
    report(chosen, as_json, f"Removed {repositories} for good")


def _oldest_first(client: "Client") -> list[TrashItem]:
    return sorted(client.trash.list(), key=lambda each: each.deleted_at)


def _matches(item: TrashItem, name: str) -> bool:
    return name == str(item.id) or fnmatchcase(item.path.lower(), name.lower().removesuffix(".git"))


def _named(items: Sequence[TrashItem], name: str) -> list[TrashItem]:
    if found := [each for each in items if _matches(each, name)]:
        return found
    raise NotFound(f"the trash has no {quoted(name)} that the token has admin access to")


def _each_once(groups: Iterable[Iterable[TrashItem]]) -> list[TrashItem]:
    return list({each.id: each for group in groups for each in group}.values())


def _print(items: Sequence[TrashItem]) -> None:
    rows = ([each.id, each.path, local_time(each.deleted_at), local_time(each.expires_at)] for each in items)
    print_table(["ID", "PATH", "DELETED", "EXPIRES"], rows)
