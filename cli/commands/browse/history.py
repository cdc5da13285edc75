"""The commands that read refs, commits, tags and signatures."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from millpond.cli.commands.browse.options import (
    IgnoreCase,
    MaxCount,
    OnlyPath,
    Regex,
    Revision,
    page_size,
    split_range,
)
from millpond.cli.commands.browse.saving import save
from millpond.cli.commands.connection import connect
from millpond.cli.commands.options import AsJson, Repo, moment
from millpond.cli.output import print_fields, print_json, print_table, print_text, spelled_out
from millpond.cluster.api.browse import Commit, Person
from millpond.cluster.api.json_bytes import given
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest, NotFound
from millpond.cluster.rpc.browse import RefOrder
from millpond.tools.formatting import printable

SUMMARY_HEADINGS = ["DATE", "SUBJECT"]


def refs(
    repo: Repo,
    prefix: Annotated[
        str, typer.Argument(metavar="PREFIX", help="Such as refs/heads/.", show_default=False)
    ] = "",
    contains: Annotated[
        str | None, typer.Option(metavar="REVISION", help="Only refs with this commit in their history.")
    ] = None,
    sort: Annotated[RefOrder, typer.Option(help="The order.")] = "name",
    count: Annotated[int | None, typer.Option(metavar="N", min=1, help="Stop after this many.")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Add each ref's commit.")] = False,
    as_json: AsJson = False,
) -> None:
    """List branches, tags and other refs."""
    browser = connect().browser(repo)
    found = browser.refs(prefix, contains=contains, sort=sort, commit=verbose, page_size=page_size(count))
    listed = list(islice(found, count))
    if as_json:
        print_json(listed)
        return
    print_table(
        ["REF", "ID", *SUMMARY_HEADINGS * verbose],
        (
            [spelled_out(each.name, each.name_base64), each.id, *summary(each.commit) * verbose]
            for each in listed
        ),
    )


def commit(
    repo: Repo,
    revisions: Annotated[
        list[str] | None, typer.Argument(metavar="REVISION...", help="By default HEAD.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Show one commit, or many."""
    browser, asked = connect().browser(repo), revisions or ["HEAD"]
    # The call for one says why it found nothing.
    found = browser.commits(asked) if len(asked) > 1 else [browser.commit(asked[0])]
    if as_json:
        print_json(found)
    else:
        _print_commits(filter(None, found))
    if missing := [quoted(name) for name, each in zip(asked, found, strict=True) if each is None]:
        raise NotFound(f"{repo} has no commit {', '.join(missing)}")


def log(
    repo: Repo,
    revision: Annotated[
        str, typer.Argument(metavar="REVISION", help="Where to start, or a range such as v1.0..main.")
    ] = "HEAD",
    path: OnlyPath = "",
    max_count: MaxCount = None,
    first_parent: Annotated[
        bool, typer.Option("--first-parent", help="Do not enter merged branches.")
    ] = False,
    follow: Annotated[bool, typer.Option("--follow", help="Follow --path through renames.")] = False,
    author: Annotated[
        str | None, typer.Option(metavar="TEXT", help="In the author's name or address.")
    ] = None,
    committer: Annotated[str | None, typer.Option(metavar="TEXT", help="In the committer's.")] = None,
    grep: Annotated[str | None, typer.Option(metavar="TEXT", help="In a line of the message.")] = None,
    regex: Regex = False,
    ignore_case: IgnoreCase = False,
    since: Annotated[str | None, typer.Option(metavar="WHEN", help="Such as '2 weeks ago'.")] = None,
    until: Annotated[str | None, typer.Option(metavar="WHEN", help="Such as '2027-01-02 09:15'.")] = None,
    oneline: Annotated[bool, typer.Option("--oneline", help="Print only ids and subjects.")] = False,
    as_json: AsJson = False,
) -> None:
    """List commits, the newest first."""
    if "..." in revision:
        raise InvalidRequest("a history's range has two dots, as in main..topic")
    exclude, start = split_range(revision, "..")
    browser = connect().browser(repo)
    history = browser.history(
        start,
        path=path,
        exclude=exclude,
        first_parent=first_parent,
        page_size=page_size(max_count),
        follow=follow,
        author=author,
        committer=committer,
        message=grep,
        regex=regex,
        ignore_case=ignore_case,
        since=moment(since),
        until=moment(until),
    )
    found = islice(history, max_count)
    if as_json:
        print_json(list(found))
    elif oneline:
        for each in found:
            print(each.id[:12], printable(_subject(each)))
    else:
        _print_commits(found)


def tag(
    repo: Repo,
    name: Annotated[str, typer.Argument(metavar="TAG", help="Its name, or its id.")],
    as_json: AsJson = False,
) -> None:
    """Show an annotated tag."""
    found = connect().browser(repo).tag(name)
    if as_json:
        print_json(found)
        return
    print(f"tag {found.id}")
    fields = {
        "Name": spelled_out(found.name, found.name_base64),
        "Target": f"{found.target_type} {found.target}",
    }
    signed = "yes, not verified" if found.signature else "no"
    print_fields(fields | {"Tagger": found.tagger and _person(found.tagger), "Signed": signed})
    _print_message(found.message, found.truncated)


def signature(
    repo: Repo,
    revision: Revision = "HEAD",
    of_tag: Annotated[
        bool, typer.Option("--tag", help="That of the annotated tag, not of its commit.")
    ] = False,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="Write the signature here.")
    ] = None,
    signed_text: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the bytes that were signed here.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Print a commit's signature, or save it for gpg or ssh-keygen. It is not verified."""
    browser = connect().browser(repo)
    found = browser.tag(revision).signature if of_tag else browser.signature(revision)
    if found is None:
        raise NotFound(f"the {'tag' if of_tag else 'commit'} {quoted(revision)} is not signed")
    if output:
        save([given("signature", found.signature, found.signature_base64)], output)
    if signed_text:
        save([given("signed_text", found.signed_text, found.signed_text_base64)], signed_text)
    if as_json:
        print_json(found)
    elif not (output or signed_text):
        print_text(found.signature)


def summary(commit: Commit | None) -> list[str | None]:
    """The cells under SUMMARY_HEADINGS."""
    return [date_of(commit.committer), _subject(commit)] if commit else [None, None]


def date_of(person: Person) -> str | None:
    """With its own offset, as git shows it."""
    return person.date.isoformat(" ", "seconds") if person.date else None


def _subject(commit: Commit) -> str:
    return commit.message.lstrip("\n").partition("\n")[0]


def _person(person: Person) -> str:
    return f"{person.name} <{person.email}>  {date_of(person) or ''}"


def _print_commits(commits: Iterable[Commit]) -> None:
    for number, each in enumerate(commits):
        print("\n" * bool(number) + f"commit {each.id}")
        fields = {"Parents": " ".join(parent[:12] for parent in each.parents) or None}
        print_fields(fields | {"Author": _person(each.author), "Committer": _person(each.committer)})
        _print_message(each.message, each.truncated)


def _print_message(message: str, truncated: bool) -> None:
    print()
    # Indented, so that a message cannot pass for the heading of another commit.
    print_text(message, indent="    ")
    if truncated:
        print("(cut short)")
