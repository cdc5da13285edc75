"""The command that shows and changes a repository's hidden refs, reserved refs and push rules."""

from typing import Annotated, Any

import typer
from msgspec import UNSET
from msgspec.structs import asdict

from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo
from millpond.cli.output import print_fields, print_json, size
from millpond.cluster.api.models import PushRules, Repository
from millpond.cluster.config.settings import parse_size
from millpond.cluster.errors import InvalidRequest


def _patterns(text: str) -> Any:
    return typer.Option(metavar="PATTERN", help=text)


def _expression(text: str) -> Any:
    return typer.Option(metavar="REGEX", help=f"{text} An empty one lifts the rule.")


def rules(
    repo: Repo,
    hide: Annotated[
        list[str] | None, _patterns("Only its admin sees or changes these refs, by the API.")
    ] = None,
    unhide: Annotated[list[str] | None, _patterns("Take such a pattern away.")] = None,
    reserve: Annotated[list[str] | None, _patterns("Only its admin changes these refs, by the API.")] = None,
    unreserve: Annotated[list[str] | None, _patterns("Take such a pattern away.")] = None,
    max_file_size: Annotated[str | None, typer.Option(metavar="SIZE", help="Such as 50MiB, or none.")] = None,
    forbid_path: Annotated[list[str] | None, _patterns("As in .gitignore, such as '*.pem'.")] = None,
    allow_path: Annotated[list[str] | None, _patterns("Take such a pattern away.")] = None,
    branch_name: Annotated[str | None, _expression("It must be found in each new branch's name.")] = None,
    commit_message: Annotated[str | None, _expression("It must be found in each message.")] = None,
    forbidden_commit_message: Annotated[str | None, _expression("It may be found in no message.")] = None,
    linear: Annotated[
        list[str] | None, _patterns("Refuse merge commits on these refs, such as main.")
    ] = None,
    allow_merges: Annotated[bool, typer.Option("--allow-merges", help="Lift all of --linear.")] = False,
    as_json: AsJson = False,
) -> None:
    """Show a repository's rules, or change them. Those that are not named stay."""
    client = connect()
    found = client.get_repository(repo)
    before = PushRules(**asdict(found.push_rules))
    fields: dict[str, Any] = asdict(before) | {
        "forbidden_paths": patterns_after(found, before.forbidden_paths, forbid_path, allow_path)
    }
    texts = {
        "branch_name": branch_name,
        "commit_message": commit_message,
        "forbidden_commit_message": forbidden_commit_message,
    }
    fields |= {name: text or None for name, text in texts.items() if text is not None}
    if max_file_size is not None:
        fields["max_file_size"] = size_or_none("--max-file-size", max_file_size)
    if allow_merges or (linear and before.linear_history is not True):
        kept = before.linear_history if isinstance(before.linear_history, list) and not allow_merges else []
        fields["linear_history"] = [*kept, *(linear or [])] or False
    push_rules = PushRules(**fields)
    if hide or unhide or reserve or unreserve or push_rules != before:
        found = client.update_repository(
            repo,
            hidden_refs=patterns_after(found, found.hidden_refs, hide, unhide) if hide or unhide else None,
            reserved_refs=patterns_after(found, found.reserved_refs, reserve, unreserve)
            if reserve or unreserve
            else None,
            push_rules=UNSET if push_rules == before else push_rules,
        )
    if as_json:
        print_json(found)
    else:
        print_fields({"Path": found.path, **(fields_of(found) or {"Rules": "none"})})


def fields_of(repository: Repository) -> dict[str, str]:
    """Only those that have something to say."""
    push_rules, check = repository.push_rules, repository.pre_receive
    linear = push_rules.linear_history
    fields = {
        "Hidden refs": ", ".join(repository.hidden_refs),
        "Reserved refs": ", ".join(repository.reserved_refs),
        "Largest file": push_rules.max_file_size and size(push_rules.max_file_size),
        "Forbidden paths": ", ".join(push_rules.forbidden_paths),
        "Branch names match": push_rules.branch_name,
        "Messages match": push_rules.commit_message,
        "No message matches": push_rules.forbidden_commit_message,
        "Linear history": ", ".join(linear) if isinstance(linear, list) else linear and "every ref",
        "Pre-receive check": check and f"{check.url} (within {check.timeout:g} s)",
    }
    return {name: str(value) for name, value in fields.items() if value}


def patterns_after(
    repository: Repository, before: list[str], added: list[str] | None, removed: list[str] | None
) -> list[str]:
    if unknown := [each for each in removed or () if each not in before]:
        known = ", ".join(before) or "none"
        raise InvalidRequest(f"{repository.path} has no pattern '{unknown[0]}'; it has {known}")
    return list(dict.fromkeys([*(each for each in before if each not in (removed or ())), *(added or ())]))


def size_or_none(option: str, text: str) -> int | None:
    try:
        return None if text.lower() == "none" else int(parse_size(text))
    except (ValueError, OverflowError) as error:
        raise InvalidRequest(f"{option}: {error}") from None
