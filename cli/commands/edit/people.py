"""Says who an author or a committer is."""

import os
import re
import subprocess

from millpond.cli.commands.options import moment
from millpond.cluster.api.edits import Contributor
from millpond.cluster.api.paths import quoted
from millpond.cluster.errors import InvalidRequest

_PERSON = re.compile(r"([^<>\n]+)<([^<>\n]*)>")


def author_from(option: str | None, date: str | None) -> Contributor:
    """Without `date` the cluster dates it, so that a repeat sends the same request."""
    return _person("--author", _configured() if option is None else option, date)


def committer_from(option: str | None, date: str | None = None) -> Contributor | None:
    return None if option is None else _person("--committer", option, date)


def _person(option: str, text: str, date: str | None) -> Contributor:
    from millpond.client.edit import person

    if not (match := _PERSON.fullmatch(text.strip())):
        raise InvalidRequest(f"{option} takes 'Name <address>', and not {quoted(text)}")
    return person(match[1].strip(), match[2].strip(), moment(date))


def _configured() -> str:
    """The author of a `git commit` in this folder, but never one that git guesses from the host's name."""
    command = ["git", "-c", "user.useConfigOnly=true", "var", "GIT_AUTHOR_IDENT"]
    try:
        found = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise InvalidRequest(
            "the author is unknown; give --author 'Name <address>', "
            "or set user.name and user.email with `git config --global`"
        ) from None
    return os.fsdecode(found[: found.rfind(b">") + 1])
