"""Which paths a repository can have."""

import re

from millpond.cluster.errors import InvalidRequest

MAX_LENGTH = 1024
"""The most that `max_path_length` can be. Paths that exist are found whatever it is now."""

_FORBIDDEN = re.compile(r"[^A-Za-z0-9._+@~/-]")
_ENDPOINT = re.compile(r"\Aapi(?=/|\Z)|\A(healthz|readyz|metrics)\Z", re.IGNORECASE)
_GIT_TAIL = re.compile(r"(?<![^/])(info/refs|git-upload-pack|git-receive-pack)\Z", re.IGNORECASE)


def quoted(text: str) -> str:
    """A user's text for a message: on one line, and not too long."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def parse(text: str, max_length: int = MAX_LENGTH) -> str:
    """The path as it is stored: in the letter case given, without a trailing `.git`."""
    path = text[:-4] if text[-4:].lower() == ".git" else text
    if fault := _fault_in(path, max_length):
        raise InvalidRequest(f"{quoted(text)} cannot be a repository's path: {fault}")
    return path


def _fault_in(path: str, max_length: int) -> str | None:
    segments = path.split("/")
    if not path:
        return "it is empty"
    if len(path) > max_length:
        return f"it has {len(path)} characters, and the limit is {max_length} (max_path_length)"
    if found := _FORBIDDEN.search(path):
        return f"it has {found[0]!r}; use ASCII letters, digits and . _ - + @ ~, with / between segments"
    if "" in segments:
        return "it may not start or end with '/', or have two in a row"
    if "." in segments or ".." in segments:
        return "a segment may not be '.' or '..'"
    if path.isdecimal():
        return "it is all digits, and would be taken for an id"
    if path.lower().endswith(".git"):
        return "it ends with '.git' twice"
    if found := _ENDPOINT.search(path):
        return f"it clashes with the route /{found[0].lower()}"
    if found := _GIT_TAIL.search(path):
        return f"it ends with '{found[0]}', which Git adds to a repository's URL"
    return None
