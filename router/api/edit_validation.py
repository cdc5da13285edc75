"""Turns the fields of a request into Git's bytes, and refuses what no repository could accept. Pure."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import MAXYEAR, datetime, timedelta

from millpond.cluster.api import edits as models
from millpond.cluster.api.json_bytes import given
from millpond.cluster.errors import InvalidRequest, TooLarge
from millpond.cluster.git.push import MAX_OPTION_BYTES, RefCommand
from millpond.cluster.git.refnames import BRANCHES, TAGS, cited, fault_in
from millpond.cluster.rpc import edits

_MAX_PATH, _MAX_DEPTH = 4096, 100
_ID = re.compile(r"[0-9a-fA-F]{40}|[0-9a-fA-F]{64}")
# The leader's fsck knows the rarer spellings that some file system takes for .git.
_GIT_FOLDER = re.compile(rb"(?:\.git|git~1)[. ]*", re.IGNORECASE)

CommitBody = models.CreateCommit | models.CreateMerge | models.CreateRevert


def object_id(field: str, text: str | None) -> bytes | None:
    if text is None:
        return None
    if not _ID.fullmatch(text):
        raise InvalidRequest(f"'{field}' must be a whole object id in hex, not {cited(text.encode())}")
    if not text.strip("0"):
        raise InvalidRequest(f"'{field}' is all zeros, which is no object's id; null stands for none")
    return text.lower().encode()


def push_options(options: Sequence[str]) -> tuple[bytes, ...]:
    encoded = tuple(each.encode() for each in options)
    if sum(len(each) + 4 for each in encoded) > MAX_OPTION_BYTES:
        raise TooLarge(f"push options may take at most {MAX_OPTION_BYTES >> 10} KiB")
    if any(b"\n" in each or b"\0" in each for each in encoded):
        raise InvalidRequest("a push option may not contain a line break or NUL")
    return encoded


def branch(body: CommitBody) -> bytes:
    """The full name of one given as `main` or as `refs/heads/main`."""
    return _name_under(BRANCHES, "branch", given("branch", body.branch, body.branch_base64))


def tag(body: models.CreateTag) -> bytes:
    return _name_under(TAGS, "tag", given("name", body.name, body.name_base64))


def ref(field: str, text: str | None, exact: bytes | None) -> bytes:
    name = given(field, text, exact)
    if fault := fault_in(name):
        raise InvalidRequest(f"{cited(name)} cannot be a ref: {fault}")
    return name


def commands(updates: Iterable[models.RefExpectation]) -> tuple[RefCommand, ...]:
    checked = []
    for at, update in enumerate(updates):
        name = ref(f"updates[{at}].ref", update.ref, update.ref_base64)
        old, new = object_id(f"updates[{at}].old", update.old), object_id(f"updates[{at}].new", update.new)
        checked.append(RefCommand(name, old, new))
    _require_distinct(each.name for each in checked)
    return tuple(checked)


def header(body: CommitBody, text: bytes | None, now: datetime) -> edits.CommitHeader:
    """With no `text`, the leader writes the message that git would."""
    if body.author is None:
        raise InvalidRequest(
            "the field 'author' is required, except for a plain fast-forward-only merge or trial merge"
        )
    stored = b"" if text is None else message(text)
    author = identity("author", body.author, now)
    committer = identity("committer", body.committer, now) if body.committer else author
    return edits.CommitHeader(author, committer, stored)


def message(text: bytes) -> bytes:
    if not text.strip() or b"\0" in text:
        raise InvalidRequest("the message cannot be empty or contain NUL")
    return text.removesuffix(b"\n") + b"\n"


def identity(role: str, person: models.Contributor, now: datetime) -> bytes:
    name = given(f"{role}.name", person.name, person.name_base64)
    email = given(f"{role}.email", person.email, person.email_base64)
    for field, value in (("name", name), ("email", email)):
        if found := re.search(rb"[<>\n\r\0]", value):
            raise InvalidRequest(f"the {role}'s {field} may not contain {cited(found[0])}")
    if not name.strip():
        raise InvalidRequest(f"the {role}'s name cannot be empty")
    date = person.date or now
    if date.timestamp() < 0 or date.year >= MAXYEAR:
        raise InvalidRequest(f"the {role}'s date cannot be before 1970 or after {MAXYEAR - 1}")
    minutes = (date.utcoffset() or timedelta()) // timedelta(minutes=1)
    zone = b"%b%02d%02d" % (b"-" if minutes < 0 else b"+", *divmod(abs(minutes), 60))
    return b"%b <%b> %d %b" % (name.strip(), email.strip(), int(date.timestamp()), zone)


def changes(requests: Iterable[models.Change]) -> tuple[edits.Change, ...]:
    """A path may be vacated once and filled once, which is how a file is replaced by a move, or swapped."""
    checked = tuple(_change(f"changes[{at}]", request) for at, request in enumerate(requests))
    moves = [each for each in checked if isinstance(each, edits.Move)]
    deleted = [each.path for each in checked if isinstance(each, edits.Delete)]
    _require_distinct(each.path for each in checked if not isinstance(each, edits.Delete))
    _require_distinct(
        [
            *deleted,
            *(each.source for each in moves),
            *(e.path for e in checked if isinstance(e, edits.SetMode)),
        ]
    )
    if idle := next((each for each in moves if each.path == each.source), None):
        raise InvalidRequest(f"{cited(idle.path)} cannot be moved to where it is")
    return checked


def _name_under(prefix: bytes, kind: str, name: bytes) -> bytes:
    if name.startswith(b"refs/") and not name.startswith(prefix):
        raise InvalidRequest(f"{cited(name)} cannot be a {kind}: it is not under {prefix.decode()}")
    short = name.removeprefix(prefix)
    fault = "git reserves it" if short == b"HEAD" or short.startswith(b"-") else fault_in(prefix + short)
    if fault:
        raise InvalidRequest(f"{cited(short)} cannot be a {kind}: {fault}")
    return prefix + short


def _change(field: str, request: models.Change) -> edits.Change:
    path = _path(given(f"{field}.path", request.path, request.path_base64))
    if isinstance(request, models.DeletePath):
        return edits.Delete(path)
    if isinstance(request, models.MovePath):
        return edits.Move(
            path, _path(given(f"{field}.from_path", request.from_path, request.from_path_base64))
        )
    if isinstance(request, models.ChangeMode):
        return edits.SetMode(path, request.mode)
    commit = object_id(f"{field}.commit", request.commit)
    if commit is None and request.mode != "submodule":
        return edits.Write(
            path, given(f"{field}.content", request.content, request.content_base64), request.mode
        )
    if (
        commit is None
        or request.mode != "submodule"
        or (request.content, request.content_base64) != (None, None)
    ):
        raise InvalidRequest(f"{cited(path)}: a submodule takes the mode submodule, a commit, and no content")
    return edits.Write(path, commit, request.mode)


def _path(path: bytes) -> bytes:
    if fault := _fault_in_path(path):
        raise InvalidRequest(f"{cited(path)} cannot be a path: {fault}")
    return path


def _fault_in_path(path: bytes) -> str | None:
    if len(path) > _MAX_PATH or path.count(b"/") >= _MAX_DEPTH:
        return f"it may have at most {_MAX_PATH} bytes and {_MAX_DEPTH} parts"
    if path.startswith(b"/"):
        return "it must be relative to the repository's root"
    if b"\0" in path:
        return "it contains NUL"
    for part in path.split(b"/"):
        if part in (b"", b".", b"..") or _GIT_FOLDER.fullmatch(part):
            return f"no part of it may be {cited(part) if part else 'empty'}"
    return None


def _require_distinct(names: Iterable[bytes]) -> None:
    if repeated := next((name for name, count in Counter(names).items() if count > 1), None):
        raise InvalidRequest(f"{cited(repeated)} is named more than once")
